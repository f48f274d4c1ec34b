package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// restoreFromDir takes back the kinds and entries that Dir holds, and says so in the log.
func (s *Store) restoreFromDir() error {
	var found swap.Recovery
	if s.disk != nil && !s.opts.Scratch {
		var err error
		found, err = s.disk.Restore(&restorer{Store: s})
		if err == nil {
			err = s.restoreObjects()
		}
		if err != nil {
			return fmt.Errorf("swapcache: Options.Dir: %w", err)
		}
		s.rebuildReservations()
	}
	if found.Origin == swap.Empty && s.storage.Remade() {
		found.Origin, found.Notes = swap.Unproven, append(found.Notes, errors.New("the shared file is from before the machine last started"))
	}
	s.hdr.stats[0][statLostToFault].Add(found.Lost)
	s.hdr.stats[0][statDiskFull].Add(found.NoRoom)
	start := StartStats{
		After: Ending(found.Origin), Entries: s.pool.Len(), Scanned: found.Scanned, Took: time.Since(s.since),
		Dropped: s.total(statLostToFault) + s.total(statDiskFull) + s.total(statIndexFull),
	}
	s.hdr.start = start

	log, message := s.logger.Debug, "swapcache: opened"
	switch {
	case start.After == Unproven:
		log, message = s.logger.Warn, "swapcache: starting empty, since no saved entry can be proved current"
	case start.Dropped > 0 || len(found.Notes) > 0:
		log, message = s.logger.Warn, "swapcache: opened, with losses"
	case start.After == Killed:
		log, message = s.logger.Info, "swapcache: recovered after a kill"
	}
	args := []any{"dir", s.opts.Dir, "after", start.After, "entries", start.Entries, "dropped", start.Dropped, "took", start.Took}
	if why := errors.Join(found.Notes...); why != nil {
		args = append(args, "why", why)
	}
	log(message, args...)
	return nil
}

// restorer is the Store in its role as the [swap.Restorer], which Open gives the directory's contents to. For each
// kind, the swap store calls Adopt first. After that it calls Expect to size the index, Identify on each head that a
// recovery scan reads, and Restore on each batch of records.
type restorer struct {
	*Store
	mu       sync.Mutex // lets one Restore run at a time, since an index.Loader takes no locks; guards squeezed
	squeezed bool       // a squeeze has freed nothing, so another would not either
}

func (r *restorer) Adopt(owner swap.Owner, terms swap.Terms, name []byte) error {
	_, err := r.buildKind(owner, string(name), KindOptions{Kept: terms.Kept, DiskQuota: terms.Quota}, false, func() error { return nil })
	if err != nil {
		return fmt.Errorf("kind %.100q: %w", name, err)
	}
	return nil
}

func (r *restorer) AcceptHashBits(owner swap.Owner, saved uint16) bool {
	return r.kindOf(owner).index.AcceptWidth(index.Width(saved))
}

func (r *restorer) Expect(owner swap.Owner, records int64) bool {
	return r.kindOf(owner).index.Presize(records)
}

func (r *restorer) Identify(owner swap.Owner, head []byte, bodyLen int) (uint64, swap.Time, bool) {
	if e := rawEntry(head); e.isHeadOf(owner, bodyLen) {
		return uint64(r.recordHash(e)), e.expiry(), true
	}
	return 0, 0, false
}

func (r *restorer) Restore(owner swap.Owner, records []swap.Saved, distinct bool) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	k := r.kindOf(owner)
	loader := k.index.Loader()
	defer loader.Close()
	const overlap = 32 // cache misses
	for i := range records {
		if i%overlap == 0 && !distinct { // those from a saved index are in order, and need no prefetch
			for _, next := range records[i:min(i+overlap, len(records))] {
				loader.Prefetch(index.Hash(next.Key))
			}
		}
		saved := &records[i]
		hash := index.Hash(saved.Key)
		saved.Held = false
		if distinct || !loader.MayHave(hash) {
			saved.Held = loader.Insert(hash, index.OnDisk(saved.Loc))
		}
		if !saved.Held {
			saved.Held, err = r.insertRecord(k, saved)
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *restorer) Records(yield func(swap.Owner, swap.Loc) bool) { r.liveRecords(yield) }

// insertRecord is the slow path of Restore, for a record whose hash is in the index already or whose tablet is full. It
// gives the record a slot, unless its key has one. To make room it grows the tablet, then squeezes the others, and last
// drops the oldest of the nearby records, which may be this one.
func (r *restorer) insertRecord(k *Kind, saved *swap.Saved) (held bool, err error) {
	s, q := k.store, k.search(index.Hash(saved.Key))
	var key []byte
	for mayGrow, maySqueeze := true, true; ; {
		if key == nil {
			same, others := q.lockLoc(saved.Loc)
			switch {
			case same:
				q.unlock()
				return true, nil
			case others: // a kill can leave both a record and its copy marked
				q.unlock()
				key, err = k.keyOf(saved.Loc)
				if key == nil {
					return false, err
				}
				continue
			}
		} else {
			_, found := q.lockSlotOrDrop(key)
			if found || q.blocked != nil {
				q.unlock()
				return false, q.blocked
			}
		}
		if mayGrow && q.cursor.Full() && q.cursor.WantsResize() {
			q.unlock()
			mayGrow = k.index.Resize(q.hash, true)
			continue
		}
		if !q.cursor.FullForRefill() {
			q.cursor.Insert(index.OnDisk(saved.Loc))
			q.unlock() // a resize would shrink a tablet that has been made ready for the rest
			return true, nil
		}
		if maySqueeze {
			q.unlock()
			maySqueeze = r.squeeze()
			mayGrow = true
			continue
		}
		if k.opts.Kept {
			q.unlock()
			return false, fmt.Errorf("kind %.100q: %w: the index cannot hold the entries that were saved; open it with more Memory", k.name, ErrFull)
		}
		age := func(place index.Place) float64 { return float64(s.disk.Age(place.Loc())) }
		q.cursor.MoveToWorst(age)
		if s.disk.Age(q.cursor.Place().Loc()) <= s.disk.Age(saved.Loc) {
			q.unlock()
			k.count(statIndexFull)
			return false, nil
		}
		k.dropEntry(&q.cursor, statIndexFull)
		q.unlock()
	}
}

// squeeze takes spare pages from the other tablets, and reports whether there were any. It is needed because the
// tablets do not grow in the order in which they first did. Once it has failed it does not try again.
func (r *restorer) squeeze() bool {
	if !r.squeezed {
		freed := r.pool.Squeeze()
		r.squeezed = !freed
	}
	return !r.squeezed
}

// lockLoc locks the stripe. It reports whether one of the hash's slots leads to loc, and if none does, whether the hash
// has other slots.
func (q *search) lockLoc(loc swap.Loc) (same, others bool) {
	q.lock()
	for place, ok := q.cursor.Next(); ok; place, ok = q.cursor.Next() {
		others = others || q.cursor.Matches()
		if place.Loc() == loc {
			return true, false
		}
	}
	return false, others
}

// keyOf reads the key of a record that has no slot. It returns nil and no error if the record is to be given up as
// lost.
func (k *Kind) keyOf(loc swap.Loc) ([]byte, error) {
	r := swap.Reader{Timed: true}
	defer r.Close()
	head, err := k.openHead(&r, k.store.disk.Ticket(loc), 0)
	if err == nil {
		return bytes.Clone(head.key()), nil
	}
	if err := k.giveUpAtOpen(err); err != nil {
		return nil, err
	}
	k.count(statLostToFault)
	return nil, nil
}

// giveUpAtOpen counts the failed read of a record, unless a later one may work and Open has to fail. It then returns err.
func (k *Kind) giveUpAtOpen(err error) error {
	if errors.Is(err, swap.ErrUnavailable) || k.opts.Kept && err != nil && !errors.Is(err, swap.ErrChecksum) {
		return err
	}
	k.store.disk.Failed(cmp.Or(err, swap.ErrChecksum))
	return nil
}
