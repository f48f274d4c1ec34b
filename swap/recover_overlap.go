package swap

import (
	"errors"
	"maps"
)

// dropOverwritten has the RecordIndex let go of each record whose end has been overwritten by the end of another.
//
// An eviction only queues its unmarking. So after a kill a dead record can still be marked, though the segment that it ran
// into has been opened again. canHold refuses it unless the new record overflows by just as many bytes, as is
// common when all are of one size. Then only their checksums tell the two apart. The table must have been rebuilt.
func (r recoverer) dropOverwritten() error {
	t := &r.store.table
	overwritten := t.rivals()
	if len(overwritten) == 0 {
		return nil
	}
	scanner := &r.store.writers.first().scanner
	for loc, owner := range maps.Clone(overwritten) {
		id, off := t.locate(loc.position())
		w, end := window{file: r.store.files.of(owner), buf: scanner.buf, segment: id}, off+loc.Footprint()
		switch err := w.verify(off, end, end, t.segments[id].generation()); {
		case err == nil:
			delete(overwritten, loc)
		case errors.Is(err, ErrUnavailable), !errors.Is(err, ErrChecksum) && r.store.Kept(owner):
			return err
		}
	}
	for owner := range t.ownersWithFiles {
		scanner.index.Lose(owner, func(loc Loc) bool {
			_, ok := overwritten[loc]
			return ok
		})
	}
	return r.rebuildTable()
}

// rivals returns the live records that run into the same segment as another does.
func (t *segmentTable) rivals() map[Loc]Owner {
	rivals := map[Loc]Owner{}
	for _, g := range t.inUse {
		outgoing := Loc(g.outgoing.Load())
		if outgoing == 0 {
			continue
		}
		if incoming := Loc(t.segments[g.next.Load()].incoming.Load()); incoming != outgoing {
			rivals[outgoing], rivals[incoming] = g.owner, g.owner
		}
	}
	return rivals
}
