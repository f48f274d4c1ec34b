package swap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// Origin says how the last store in a directory ended.
type Origin uint8

// The origins.
const (
	Empty    Origin = iota // there was none, or it saved nothing
	Closed                 // it was sealed
	Killed                 // it was not, but its live bitmap can be trusted: after a kill, or a durable store's power cut
	Unproven               // none of its records can be proved current, so they have been dropped
)

// Recovery is what Restore found.
type Recovery struct {
	Origin  Origin
	Scanned bool    // the records were read, for want of a saved index
	Lost    int64   // records that were marked, but are damaged
	NoRoom  int64   // records that did not fit in the Size
	Notes   []error // what else was wrong
}

// add takes in what one step of the recovery found.
func (r *Recovery) add(step Recovery) {
	r.Scanned = r.Scanned || step.Scanned
	r.Lost += step.Lost
	r.NoRoom += step.NoRoom
	r.Notes = append(r.Notes, step.Notes...)
}

// Saved is a record that is current.
type Saved struct {
	Key  uint64 // the hash of its key, as in RecordIndex or in the Index that was saved
	Loc  Loc
	Held bool // set by Restorer.Restore
}

// Restorer is a RecordIndex that can take back what an earlier one held.
type Restorer interface {
	// Adopt comes first for each owner, with what was given to Create and its RecordIndex's label.
	Adopt(owner Owner, terms Terms, label []byte) error
	// Expect says how many records an owner has, and reports whether all are sure to fit.
	Expect(owner Owner, records int64) bool
	// Identify is Holds for a record that is not held yet. It fails for a head that the RecordIndex cannot have made.
	Identify(owner Owner, head []byte, bodyLen int) (hash uint64, expiry Time, ok bool)
	// Restore holds the records that there is room for, but no key twice. If distinct is set, no
	// key is in them twice or has come before. It is called from several goroutines.
	Restore(owner Owner, records []Saved, distinct bool) error
	// Records yields all that is held.
	Records(yield func(Owner, Loc) bool)
}

// Restore takes over what the last store in the directory left. With Options.Persist and a Fresh Storage, it must be the
// first call. After an error the Store is only good for Close, and the directory has lost nothing that was intact.
func (s *Store) Restore(r Restorer) (Recovery, error) {
	found, err := recoverer{store: s, restorer: r}.run(s.plan)
	if err != nil {
		return Recovery{}, fmt.Errorf("swap: %w", err)
	}
	s.plan = nil
	return found, nil
}

// recoverer fills a Store, and a Restorer, from the files of a set. Each of its steps returns what it found.
type recoverer struct {
	store    *Store
	restorer Restorer
}

func (r recoverer) run(p *plan) (Recovery, error) {
	s, found := r.store, Recovery{Origin: p.origin, Notes: p.notes}
	if err := s.dir.removeDurably(p.garbage...); err != nil {
		return found, err
	}
	if p.adopted != nil {
		step, err := r.adopt(p.adopted, len(p.migrating) == 0)
		if err != nil {
			return found, err
		}
		found.add(step)
	} else if err := s.bitmap.create(s.env.recoveryTrust()); err != nil {
		return found, err
	}
	if len(p.migrating) > 0 {
		step, err := r.migrate(p.migrating)
		if err != nil {
			_ = s.Seal(context.Background(), nil) // so that what has moved would outlast a reboot too
			return found, err
		}
		found.add(step)
	}
	if err := s.bitmap.commit(); err != nil || s.env.keepsBitmap() {
		return found, err
	}
	// A shared store keeps no bitmap while it runs.
	defer s.bitmap.close()
	s.env.state.bitmapCurrent.Store(true)
	return found, s.dir.writeManifest(s.bitmap.file, s.bitmap.file.Sync, format.Unmarked, 0)
}

// loadTable opens a set's bitmap file, and fills the table from its headers and rows. No segment counts as in use yet.
func (r recoverer) loadTable(set *fileset.Set) (found Recovery, err error) {
	t, bitmap := &r.store.table, &r.store.bitmap
	if err := bitmap.open(); err != nil {
		return found, err
	}
	for owner, saved := range set.Owners {
		t.accounts[owner].terms = termsOf(saved)
		t.accounts[owner].fileID.Store(1)
	}
	if set.Manifest.Trust == format.Durable && t.synced == nil {
		t.synced = make([]int64, len(t.segments))
	}
	latest, orphaned := set.Manifest.Clock, false
	err = t.geometry.ReadRows(bitmap.file, set.BitmapSize, func(id segmentID, row format.Row) {
		latest = clock.Reading{Time: max(latest.Time, row.Clock.Time), Skew: max(latest.Skew, row.Clock.Skew)}
		if _, ok := set.Owners[row.Owner]; !ok || int(id) >= len(t.segments) {
			orphaned = true
			return
		}
		if set.Manifest.Trust != format.Durable { // whose records have been synced, or are in the page cache
			row.Synced = row.Written
		} else if row.Written < t.segmentSize() { // a later record's bit may have outlasted a power cut, and must be found and cleared
			row.UnusedTiers = 0
		}
		t.loadRow(id, row)
		if tail, ok := t.tail(Owner(row.Owner)); !ok || t.segments[tail].generation() < row.Generation {
			t.accounts[row.Owner].tail = id + 1
		}
	})
	t.env.clock.Resume(latest)
	if orphaned {
		found.Notes = append(found.Notes, errors.New("a swap file is missing, with its records"))
	}
	if err != nil {
		return found, fmt.Errorf("%s: %w", bitmap.path(), err)
	}
	return found, nil
}

func termsOf(saved fileset.Owner) Terms { return Terms{Quota: saved.Quota, Kept: saved.Kept} }

// adopt makes a set's files the store's own, as they are. Its saved index counts only if it is the only set.
func (r recoverer) adopt(set *fileset.Set, only bool) (Recovery, error) {
	s, generation := r.store, &r.store.env.state.generation
	generation.Store(0)
	found, err := r.loadTable(set)
	if err != nil {
		return found, err
	}
	// Go well past any generation whose row has been lost, or its records would pass their checksums again.
	generation.Store(cmp.Or(generation.Load(), entropy.Uint64()>>2) + 1<<32 + entropy.Uint64()%(1<<36))

	err = s.bitmap.start(set.BitmapSize)
	if err == nil {
		err = s.bitmap.grow(s.table.opened()) // it may have been cut short
	}
	if err != nil {
		return found, fmt.Errorf("%s: %w", s.bitmap.path(), err)
	}
	for _, owner := range set.KeptFirst() {
		saved := set.Owners[owner]
		if err := r.restorer.Adopt(Owner(owner), termsOf(saved), saved.Label); err != nil {
			return found, err
		}
	}
	step, err := r.restoreRecords(set, only)
	if err != nil {
		return found, err
	}
	found.add(step)
	s.table.parkUnfinished()

	s.space.countInUse() // for all owners first, so that gaps which cannot be punched count only against what is left
	for owner := range s.table.ownersWithFiles {
		if err := r.adoptFile(owner, set.Manifest); err != nil {
			return found, err
		}
	}
	if !s.env.opts.Durable {
		s.table.synced = nil
	}
	if err := errors.Join(s.bitmap.saveAllRows(), s.dir.syncNames()); err != nil {
		return found, err
	}
	if s.env.opts.Durable { // the manifest must not reach the device before what it vouches for
		if err := s.bitmap.durable.Sync(); err != nil {
			return found, fmt.Errorf("sync %s: %w", s.bitmap.path(), err)
		}
	}
	// A seal must be broken for good before any record can go out of date. The device may have one that the page cache has not.
	if err := s.dir.writeManifestDurably(s.bitmap.file, s.env.recoveryTrust()); err != nil {
		return found, err
	}
	return found, fileset.Remove(s.dir.timed, set.Number.IndexName())
}

// adoptFile makes an owner's file agree with the table.
//
// After a power cut, a segment can hold records beyond what its row says. They would pass their checksums, and be taken
// for those that are written there next if a second cut lost these. So they must be gone for good, or the segment closed.
func (r recoverer) adoptFile(owner Owner, m *format.Manifest) error {
	s, t, trust := r.store, &r.store.table, m.Trust
	punched, err := s.space.matchTable(owner)
	if err != nil {
		return err
	}
	if a := &t.accounts[owner]; !punched && (trust == format.Durable || s.env.opts.Durable) {
		if tail, ok := t.tail(owner); ok {
			t.closeSegment(tail)
		}
		a.parked = 0
	}
	if !s.env.opts.Durable && trust != format.Durable {
		return nil
	}
	// After a kill, the page cache may have records that a failed sync has forgotten to write.
	if trust == format.Durable && (m.Witness == 0 || slices.Contains(s.dir.witnesses(), m.Witness)) {
		if err := s.rewriteFile(owner); err != nil {
			return err
		}
	}
	if err := s.files.of(owner).syncRecords(); err != nil {
		return err
	}
	for id, g := range t.inUse {
		if g.owner == owner {
			t.synced[id] = g.written
		}
	}
	return nil
}

// restoreRecords gives the Restorer every record that is current, and rebuilds the table from those that it holds.
func (r recoverer) restoreRecords(set *fileset.Set, mayUseIndex bool) (found Recovery, err error) {
	m := set.Manifest
	if mayUseIndex && m.Trust == format.Sealed && set.Index != nil && set.Index.Seal == m.Seal {
		loaded, lost, err := r.loadIndex(set)
		switch {
		case err == nil:
			if err := r.rebuildTable(); err != nil {
				return found, err
			}
			return Recovery{Lost: lost}, r.completeBitmap(loaded)
		case errors.Is(err, errBadIndex):
			found.Notes = append(found.Notes, err)
		case !errors.Is(err, errIndexUnsuited):
			return found, err
		}
	}
	step, err := r.scanAll()
	if err != nil {
		return found, err
	}
	found.add(step)
	if err := r.rebuildTable(); err != nil {
		return found, err
	}
	return found, r.dropOverwritten()
}

func (r recoverer) rebuildTable() error {
	r.store.table.rebuild(r.restorer.Records)
	return r.store.bitmap.commit()
}

// savedSegments returns the segments that have rows, of the owners whose records are kept or of the others, oldest first.
func (t *segmentTable) savedSegments(kept bool) (ids []segmentID) {
	for id := range t.opened() {
		if g := &t.segments[id]; g.generation() != 0 && t.kept(g) == kept {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, func(a, b segmentID) int { return cmp.Compare(t.segments[a].generation(), t.segments[b].generation()) })
	return ids
}

// offer gives records to the Restorer, and unmarks those that it does not hold.
func (r recoverer) offer(owner Owner, records []Saved, distinct bool) error {
	if err := r.restorer.Restore(owner, records, distinct); err != nil {
		return err
	}
	for _, record := range records {
		if !record.Held {
			r.store.Unmark(record.Loc)
		}
	}
	return nil
}
