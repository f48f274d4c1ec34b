package swap

import (
	"fmt"
	"iter"

	"github.com/swapcache/swapcache/internal/region"
)

// Repair rebuilds the tables from all the live records after a process has died, and removes
// the files that are not wanted. Nothing may be using the store.
func (s *Store) Repair(live iter.Seq2[Owner, Loc], wanted func(Owner) bool) {
	s.repairWith(wanted, func() { s.table.rebuild(live) })
}

// repairWith frees what the dead process held, and calls rebuild to put the table right.
func (s *Store) repairWith(wanted func(Owner) bool, rebuild func()) {
	s.buffers.reset()
	s.writers.reset()
	s.env.state.overdue.Store(0)
	s.env.state.bitmapCurrent.Store(false)
	s.repairBitmap(wanted)
	rebuild()
	for owner := range s.table.ownersWithFiles {
		if !wanted(owner) {
			_ = s.Remove(owner) // the file stays counted, and the next Create tries again
		}
	}
}

// Check verifies the tables against all the live records. Nothing may be using the store.
func (s *Store) Check(live iter.Seq2[Owner, Loc]) error {
	if err := s.table.check(live); err != nil {
		return err
	}
	if s.Stalled() { // the call that is overdue may have a buffer
		return nil
	}
	return s.buffers.check()
}

// tally is what the live records say that a segment's row should hold.
type tally struct {
	live               int64
	incoming, outgoing Loc
}

// tallyUp returns a tally for each segment, and an error too if a record lies where it cannot.
func (t *segmentTable) tallyUp(live iter.Seq2[Owner, Loc]) (tallies []tally, err error) {
	tallies = make([]tally, t.opened())
	for owner, loc := range live {
		// This loop is parts, without its closures: there can be tens of millions of records.
		var previous *tally
		id, offset := t.locate(loc.position())
		for left := loc.Footprint(); left > 0; {
			if int(id) >= len(tallies) || t.segments[id].owner != owner {
				err = fmt.Errorf("swap: segment %d does not know owner %d's record at %d", id, owner, loc.position())
				break
			}
			current, n := &tallies[id], min(left, t.segmentSize()-offset)
			current.live += n
			if previous != nil {
				previous.outgoing, current.incoming = loc, loc
			}
			previous, left = current, left-n
			id, offset = segmentID(t.segments[id].next.Load()), 0
		}
	}
	return tallies, err
}

// rebuild works out all that the table derives from the live records.
func (t *segmentTable) rebuild(live iter.Seq2[Owner, Loc]) {
	tallies, _ := t.tallyUp(live) // no death misplaces a record, and Check reports one that is
	for i := range tallies {
		t.segments[i].flags &= lacksMarks
		if t.segments[i].flags != 0 {
			t.state.censusesLeft.Store(1)
		}
	}
	t.rebuildFrom(tallies)
}

// rebuildFrom is rebuild, given what each segment holds.
func (t *segmentTable) rebuildFrom(tallies []tally) {
	allocated, tails := make([]int64, len(t.accounts)), make([]segmentID, len(t.accounts))
	for i, tally := range tallies {
		g, id := &t.segments[i], segmentID(i)
		// A write that was cut short has left a gap, which a scan steps over like damage. Nothing
		// may go inside its last record, whose frame may be on disk, or a scan would step over that too.
		g.written = region.RoundUp(max(g.written, g.placed), page)
		g.placed, g.users, g.appenders = 0, 0, 0
		g.flags &^= reclaiming
		g.open = tally.live > 0 && t.accounts[g.owner].tail == id+1 && g.written < t.segmentSize()
		if g.open {
			tails[g.owner] = id + 1
			tally.live++
		}
		g.live.Store(tally.live)
		g.incoming.Store(uint64(tally.incoming))
		g.outgoing.Store(uint64(tally.outgoing))
		allocated[g.allocOwner] += g.allocated()
		t.state.expiry.Advance(g.expiry.Time())
	}
	if t.state.sweeping != 0 { // a sweep was cut short, with its alarm cleared
		t.setAlarm(&t.segments[t.state.sweeping-1], t.env.now())
		t.state.sweeping = 0
	}
	var total, files int64
	for i := range t.accounts {
		a := &t.accounts[i]
		a.tail = tails[i]
		a.allocated.Store(allocated[i])
		total += allocated[i]
		if a.hasFile() {
			files++
		}
	}
	t.state.allocated.Store(total)
	t.state.files.Store(files)
	t.recount()
}

func (t *segmentTable) check(live iter.Seq2[Owner, Loc]) error {
	tallies, err := t.tallyUp(live)
	if err != nil {
		return err
	}
	var total int64
	allocated := make([]int64, len(t.accounts))
	for i, want := range tallies {
		g := &t.segments[i]
		if g.open {
			want.live++
		}
		if got := (tally{g.live.Load(), Loc(g.incoming.Load()), Loc(g.outgoing.Load())}); got != want {
			return fmt.Errorf("swap: segment %d should say %+v, but says %+v", i, want, got)
		}
		if g.users != 0 || g.flags&reclaiming != 0 {
			return fmt.Errorf("swap: segment %d is still in a writer's hands", i)
		}
		if g.open != (t.accounts[g.owner].tail == segmentID(i)+1) {
			return fmt.Errorf("swap: segment %d and its owner disagree on whether it is open", i)
		}
		allocated[g.allocOwner] += g.allocated()
		total += g.allocated()
	}
	for i, want := range allocated {
		a := &t.accounts[i]
		if got := a.allocated.Load(); got != want || a.terms.Quota > 0 && got > a.terms.Quota {
			return fmt.Errorf("swap: owner %d has %d B allocated, with a count of %d and a quota of %d", i, want, got, a.terms.Quota)
		}
	}
	if count := t.state.allocated.Load(); total != count || total > t.fullCapacity() {
		return fmt.Errorf("swap: the files have %d B allocated, with a count of %d and a capacity of %d", total, count, t.fullCapacity())
	}
	return nil
}
