package swap

import (
	"fmt"
	"iter"

	"github.com/swapcache/swapcache/internal/engine/format"
)

// A process that dies can leave records counted as live that the RecordIndex does not hold, though never the reverse.
// That wastes a little space and harms nothing, so Mend leaves it to a census, which is taken while the store is in use.
//
// Frees go on meanwhile, so a census is exact only for a segment whose count has not changed from its beginning to its end.
// The others stay unverified. Once such a segment has been emptied, and still has a count, nothing changes that any more.

// censusesPerDeath is how many are taken for the sake of segments that are merely unverified.
const censusesPerDeath = 3

// Census is one count of the records that the RecordIndex holds.
type Census struct {
	store   *Store
	repairs int64
	entries []censusEntry // for each segment
}

type censusEntry struct {
	// As they were at the beginning.
	gen           generation
	live, written int64
	flags         segmentFlags

	tally
}

// Mend is Repair without a look at the records, so its cost does not grow with their number. It leaves the rest to a Census.
func (s *Store) Mend(wanted func(Owner) bool) {
	s.repairWith(wanted, func() {
		t := &s.table
		tallies := make([]tally, t.opened())
		for i := range tallies {
			g := &t.segments[i]
			if live := g.live.Load() &^ 7; live > 0 { // without the counts for being open or pinned
				tallies[i] = tally{live, Loc(g.incoming.Load()), Loc(g.outgoing.Load())}
				g.flags |= unverified
			}
		}
		t.rebuildFrom(tallies)
		t.state.censusesLeft.Store(censusesPerDeath)
	})
}

// DoubtMark comes before a Mend or a Repair. It says that a dead process may have left a live record unmarked, so that
// a durable store marks it again. The record need not be live, or ever have been.
func (s *Store) DoubtMark(loc Loc) {
	if id, _ := s.table.locate(loc.position()); s.durable != nil && id < s.table.opened() {
		s.table.segments[id].flags |= lacksMarks
	}
}

// doubtAllMarks has the next census mark every record.
func (t *segmentTable) doubtAllMarks() {
	t.state.censusesLeft.Add(1)
	for _, g := range t.inUse {
		g.flags |= lacksMarks
	}
}

// NeedsCensus reports whether a Census may have work to do. It takes no lock.
func (s *Store) NeedsCensus() bool {
	return s.env.state.censusesLeft.Load() > 0 || s.durable != nil && s.bitmap.durable.Incomplete()
}

// BeginCensus needs the eviction lock. The caller must then Add every record, and End it. It returns nil if there is no need
// for one. With marksOnly, the only need is that of a durable store which has records that are not marked.
func (s *Store) BeginCensus(marksOnly bool) *Census {
	t := &s.table
	if t.freed == nil {
		return nil
	}
	if s.durable != nil && s.bitmap.durable.Incomplete() {
		t.doubtAllMarks()
		s.bitmap.durable.TakeIncomplete()
	}
	var need segmentFlags
	var nextGroup segmentID
	for id, g := range t.inUse {
		need |= g.flags
		if g.flags&lacksMarks != 0 && id >= nextGroup { // its row may be missing too
			if err := s.bitmap.saveRows(id); err != nil {
				s.bitmap.durable.SetIncomplete()
			}
			nextGroup = (id/format.GroupLen + 1) * format.GroupLen
		}
	}
	if need&lacksMarks == 0 && (marksOnly || need&unverified == 0) {
		if !marksOnly {
			t.state.censusesLeft.Store(0)
		}
		return nil
	}
	c := &Census{store: s, repairs: s.env.peers.Repairs(), entries: make([]censusEntry, t.opened())}
	for id, g := range t.inUse {
		c.entries[id] = censusEntry{gen: g.generation(), live: g.live.Load() &^ 7, written: g.written, flags: g.flags}
	}
	return c
}

// Add counts a record, under the lock that the RecordIndex takes for it. It is for one goroutine.
func (c *Census) Add(loc Loc) {
	t := &c.store.table
	first, _ := t.locate(loc.position())
	if int(first) < len(c.entries) && c.entries[first].flags&lacksMarks != 0 {
		c.store.bitmap.markAgain(loc)
	}
	left := loc.Footprint()
	for id, n := range t.parts(loc) {
		left -= n
		if int(id) >= len(c.entries) {
			continue
		}
		e := &c.entries[id]
		e.tally.live += n
		if id != first {
			e.incoming = loc
		}
		if left > 0 {
			e.outgoing = loc
		}
	}
}

// End corrects the counts that it can. It needs the eviction lock. An error means that a segment
// has more records than it knows of, which no death can cause.
func (c *Census) End() (err error) {
	t := &c.store.table
	undisturbed := c.store.env.peers.Repairs() == c.repairs
	var waiting bool
	for i, e := range c.entries {
		id, g := segmentID(i), &t.segments[i]
		live := g.live.Load()
		if e.gen == g.generation() && undisturbed {
			g.flags &^= e.flags & lacksMarks
		}
		switch {
		case g.flags&unverified == 0, e.gen != g.generation(), e.live != live&^7, e.written != g.written:
		case e.tally.live > e.live:
			err = fmt.Errorf("swap: segment %d has %d B of live records, but a count of %d", id, e.tally.live, e.live)
		default:
			t.correct(id, e)
		}
		waiting = waiting || !g.free() && g.flags&(drained|lacksMarks) != 0
	}
	if left := &t.state.censusesLeft; undisturbed && (left.Load() > 1 || !waiting) {
		left.Store(max(left.Load()-1, 0))
	}
	return err
}

// forgetLeaks needs no census to empty the unverified segments of an owner that has no records left.
func (t *segmentTable) forgetLeaks(owner Owner) {
	for id, g := range t.inUse {
		if g.owner == owner && g.flags&unverified != 0 {
			t.correct(id, censusEntry{live: g.live.Load() &^ 7})
		}
	}
}

// correct takes what has leaked off a segment's count.
func (t *segmentTable) correct(id segmentID, e censusEntry) {
	g := &t.segments[id]
	if e.incoming == 0 {
		g.incoming.Store(0)
	}
	if e.outgoing == 0 {
		g.outgoing.Store(0)
	}
	g.flags &^= unverified | drained
	if leaked := e.live - e.tally.live; leaked > 0 {
		t.subtractLive(id, leaked)
	}
}

// takeCensus takes one from beginning to end, for a writer that is alone.
func (s *Store) takeCensus(records iter.Seq2[Owner, Loc]) error {
	c := s.BeginCensus(false)
	if c == nil {
		return nil
	}
	for _, loc := range records {
		c.Add(loc)
	}
	return c.End()
}

// heldRecords yields every record that the RecordIndex holds, under its lock. The loop must run to its end.
func (s *Store) heldRecords(yield func(Owner, Loc) bool) {
	for owner := range s.table.ownersWithRecords {
		eachRecord(s.bitmap.index, owner, func(loc Loc) { yield(owner, loc) })
	}
}

// freeDrained takes a census at once if any segment is waiting for one, and reports whether it did.
func (s *Store) freeDrained() bool {
	for _, g := range s.table.inUse {
		if g.flags&drained != 0 {
			_ = s.takeCensus(s.heldRecords) // Check will report it
			return true
		}
	}
	return false
}
