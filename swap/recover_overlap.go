package swap

import (
	"cmp"
	"errors"
	"slices"
)

// A dead record may have run into a segment that is opened again while the record's unmarking is still queued. A writer
// therefore waits for the live bitmap before it overflows into a used segment. If that wait has failed, or the directory is
// from the first release, which did not wait, both records can be marked. canHold refuses the dead one unless they
// overflow by just as many bytes, as is common when all are of one size. This file is for those.

// dropOverwritten has the RecordIndex let go of all but one of the records that run into the same segment. The table must have been rebuilt.
func (r recoverer) dropOverwritten() error {
	t, overwritten := &r.store.table, map[Loc]bool{}
	for id, rivals := range t.rivals() {
		survivor, err := r.firstIntact(t.segments[id].owner, rivals)
		if err != nil {
			return err
		}
		for _, loc := range rivals {
			overwritten[loc] = overwritten[loc] || loc != survivor
		}
	}
	if len(overwritten) == 0 {
		return nil
	}
	for owner := range t.ownersWithFiles {
		r.store.writers.first().scanner.index.Lose(owner, func(loc Loc) bool { return overwritten[loc] })
	}
	return r.rebuildTable()
}

// rivals returns, for each segment that several live records run into, those records. They are sorted by the segments
// that they start in, the newest first. That is the best guess at which is current, if their ends have the same bytes.
func (t *segmentTable) rivals() map[segmentID][]Loc {
	rivals := map[segmentID][]Loc{}
	for _, g := range t.inUse {
		outgoing, next := Loc(g.outgoing.Load()), segmentID(g.next.Load())
		if outgoing != 0 && outgoing != Loc(t.segments[next].incoming.Load()) {
			rivals[next] = append(rivals[next], outgoing)
		}
	}
	for id, locs := range rivals {
		locs = append(locs, Loc(t.segments[id].incoming.Load()))
		slices.SortFunc(locs, func(a, b Loc) int { return cmp.Compare(t.segmentOf(b).generation(), t.segmentOf(a).generation()) })
		rivals[id] = locs
	}
	return rivals
}

// firstIntact returns the first of the records that passes its checksums, or 0.
func (r recoverer) firstIntact(owner Owner, records []Loc) (Loc, error) {
	s := r.store
	for _, loc := range records {
		id, off := s.table.locate(loc.position())
		w, end := window{file: s.files.of(owner), buf: s.writers.first().scanner.buf, segment: id}, off+loc.Footprint()
		switch err := w.verify(off, end, end, s.table.segments[id].generation()); {
		case err == nil:
			return loc, nil
		case errors.Is(err, ErrUnavailable), !errors.Is(err, ErrChecksum) && s.Kept(owner):
			return 0, err
		}
	}
	return 0, nil
}
