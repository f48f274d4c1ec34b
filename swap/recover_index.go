package swap

import (
	"errors"
	"fmt"

	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

var (
	errBadIndex      = errors.New("the saved index is unusable, so the records are read instead")
	errIndexUnsuited = errors.New("the saved index has more records than are sure to fit, or too little of their hashes")
)

// hashChecker is a Restorer that needs certain bits of each hash; see Index.HashBits.
type hashChecker interface {
	AcceptHashBits(owner Owner, saved uint16) bool
}

// expect readies the Restorer for one owner's part of a saved index, and reports whether that suits it.
func (r recoverer) expect(part format.IndexPart) bool {
	if checker, ok := r.restorer.(hashChecker); ok && !checker.AcceptHashBits(Owner(part.Owner), part.HashBits) {
		return false
	}
	return r.restorer.Expect(Owner(part.Owner), part.Total)
}

// loadIndex gives the Restorer the records in a set's saved index, without reading them.
// It returns how many it offered, and how many it could not since their rows or files have gone.
func (r recoverer) loadIndex(set *fileset.Set) (loaded, lost int64, err error) {
	s, name := r.store, set.Number.IndexName()
	f, err := s.dir.timed.Open(name)
	if err != nil {
		return 0, 0, fmt.Errorf("%w: %w", errBadIndex, err)
	}
	defer f.Close()
	reader, previous := format.NewIndexReader(f, set.Index.Seal), anyOwner
	var records []Saved
	for loaded+lost < set.Index.Records {
		batch, err := reader.Next()
		if err != nil {
			return 0, 0, fmt.Errorf("%w: %s: %w", errBadIndex, s.env.path(name), err)
		}
		if _, ok := set.Owners[batch.Owner]; !ok {
			lost += int64(len(batch.Slots))
			continue
		}
		owner := Owner(batch.Owner)
		if owner != previous {
			if suits := r.expect(batch.IndexPart); !suits {
				return 0, 0, errIndexUnsuited
			}
		}
		previous = owner
		records = r.appendUsable(records[:0], owner, batch.Slots)
		if err := r.offer(owner, records, true); err != nil {
			return 0, 0, err
		}
		loaded += int64(len(records))
		lost += int64(len(batch.Slots) - len(records))
	}
	return loaded, lost, nil
}

// appendUsable appends the records that lie where the table says that they can. It unmarks the others, if they have bits.
func (r recoverer) appendUsable(records []Saved, owner Owner, slots []format.Slot) []Saved {
	t := &r.store.table
	for _, slot := range slots {
		loc := Loc(slot.Location)
		if t.canHold(owner, loc) {
			records = append(records, Saved{Key: slot.Hash, Loc: loc})
			continue
		}
		id, _ := t.locate(loc.position())
		if id < t.opened() && loc.Footprint() >= format.MinFootprint && t.segments[id].owner == owner {
			r.store.Unmark(loc)
		}
	}
	return records
}

// completeBitmap repairs damage to the live bitmap that a saved index has passed over, or the next kill would pay for it.
func (r recoverer) completeBitmap(loaded int64) error {
	t, bitmap := &r.store.table, &r.store.bitmap
	counts, err := bitmap.countMarked(append(t.savedSegments(true), t.savedSegments(false)...))
	if err != nil {
		return err
	}
	var marked int64
	for _, n := range counts {
		marked += n
	}
	if marked < loaded {
		return bitmap.markAll()
	}
	return nil
}
