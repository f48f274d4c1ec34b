package swap

import (
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/engine/livemap"
	"github.com/swapcache/swapcache/virtmem"
)

// This file is what Options.Durable adds. A power cut keeps any part of what has not been synced, so these hold at all times:
//
//   - A bit that is set on the device is a current record's, or one that has not been replaced yet. livemap.Durable sees to that.
//   - A bit may get there before its record. So each row says how much of its segment has been synced, and a recovery
//     reads and checks any record beyond that.
//   - A record that has been copied stays marked, and whole, until its copy and then the copy's bit have been synced.
//   - A file's name has been synced before any record in it counts.

// durableState is a durable store's own part of the region.
type durableState struct {
	bitmap   livemap.DurableState
	failures syncFailures
}

// move is a record that the RecordIndex is exchanging for its copy. A writer notes it in the region, so that a
// repair can tell the live bitmap which of the two it has been left with.
type move struct {
	active   atomic.Bool
	owner    Owner
	hash     uint64
	from, to Loc
}

// syncMark is how far a segment had been written when a sync began.
type syncMark struct {
	segmentUse
	written int64
}

// reserveDurable reserves the tables of a durable store.
func (s *Store) reserveDurable(storage *virtmem.Storage) error {
	env := s.env
	// The queue takes under 0.5% of memory. A longer one would spare a few syncs in the eviction of a segment.
	ringLen := min(max(1<<bits.Len64(uint64(env.memory>>14)), 1024), livemap.MaxRingEntries)
	states, errState := virtmem.Reserve[durableState](storage, 1)
	entries, errEntries := virtmem.Reserve[livemap.RingEntry](storage, ringLen)
	moves, errMoves := virtmem.Reserve[move](storage, len(s.writers.all))
	synced, errSynced := virtmem.Reserve[int64](storage, env.layout.segments)
	if err := errors.Join(errState, errEntries, errMoves, errSynced); err != nil {
		return err
	}
	s.durable, s.table.synced, s.files.failures = &states[0], synced, &states[0].failures
	for i, w := range s.writers.all {
		w.reclaimer.move = &moves[i]
	}
	s.bitmap.durable = livemap.NewDurable(livemap.DurableConfig{
		State: &s.durable.bitmap, Entries: entries, Watchdog: env.watchdog, Peers: env.peers,
		Open: func() (vfs.File, error) { return s.bitmap.openFile() },
	})
	return nil
}

// PrepareSync is for a durable store, and needs the eviction lock. It returns a function that makes the records which
// have been written and marked by now survive a power cut, and that needs no lock. Unless always
// is set, it returns nil if there is nothing to do. One goroutine of a process at a time may be between the two.
func (s *Store) PrepareSync(always bool) (sync func() error) {
	t, failures := &s.table, s.files.failures.count.Load()
	if err := s.RewriteUnsynced(); err != nil {
		return func() error { return err }
	}
	rowsChanged := s.saveSyncMarks()
	var marks []syncMark
	owners := map[Owner]bool{}
	for id, g := range t.inUse {
		if t.synced[id] < g.written {
			marks, owners[g.owner] = append(marks, syncMark{segmentUse{id, g.generation()}, g.written}), true
		}
	}
	if !always && !rowsChanged && len(marks) == 0 && !s.bitmap.durable.Unsynced() {
		return nil
	}
	return func() error {
		for owner := range owners {
			if err := s.files.of(owner).syncRecords(); err != nil {
				return err
			}
		}
		if s.files.failures.count.Load() != failures { // what it lost may have been written again too late for these syncs
			return errUnsynced
		}
		s.syncMarks = marks
		return s.bitmap.writeError(s.bitmap.durable.Sync())
	}
}

// saveSyncMarks puts what the last sync covered in the rows, and reports whether there was anything.
func (s *Store) saveSyncMarks() bool {
	t, marks := &s.table, s.syncMarks
	s.syncMarks = nil
	for _, m := range marks {
		if g := &t.segments[m.id]; g.generation() == m.gen {
			t.synced[m.id] = max(t.synced[m.id], m.written)
		}
	}
	for i, m := range marks {
		if i == 0 || m.id/format.GroupLen != marks[i-1].id/format.GroupLen {
			_ = s.bitmap.saveRows(m.id) // a row that lags only makes a recovery read more
		}
	}
	return len(marks) > 0
}

// syncRecords syncs the file within the time limit, and counts and logs a failure.
func (f swapFile) syncRecords() error {
	h, err := f.open()
	if errors.Is(err, errMissing) && !f.table.accounts[f.owner].hasFile() { // it has just been removed
		return nil
	}
	if err == nil {
		err = f.sync(h)
		h.release()
	}
	return f.writeError(err)
}

// syncNames makes the files that have been made or removed stay so, if the store is durable.
func (d *directory) syncNames() error {
	if !d.env.opts.Durable {
		return nil
	}
	if err := d.env.watchdog.Run(d.locked().Sync); err != nil {
		return fmt.Errorf("sync %s: %w", d.env.opts.Dir, classify(err))
	}
	return nil
}

// begin and end go round a Move. They do nothing for a nil move.
func (m *move) begin(owner Owner, hash uint64, from, to Loc) {
	if m != nil {
		m.owner, m.hash, m.from, m.to = owner, hash, from, to
		m.active.Store(true)
	}
}

func (m *move) end() {
	if m != nil {
		m.active.Store(false)
	}
}

// repairBitmap follows a death in a durable store, before the table is mended. Any call may have stopped between a change to the
// RecordIndex and the one to the bitmap. Only a move can have left a bit set that should not be, and that is cleared at once.
// Bits that are missing are left to a Census.
func (s *Store) repairBitmap(wanted func(Owner) bool) {
	if s.durable == nil {
		return
	}
	suspended := map[generation]bool{}
	s.bitmap.durable.Repair(func(gen uint64) { suspended[generation(gen)] = true })
	for _, g := range s.table.inUse {
		if g.appenders > 0 || suspended[g.generation()] {
			g.flags |= lacksMarks
		}
	}
	for _, w := range s.writers.all {
		m := w.reclaimer.move
		if m.active.Load() && wanted(m.owner) && w.reclaimer.heat != nil {
			for _, loc := range [...]Loc{m.to, m.from} {
				if w.reclaimer.heat.HoldsHash(m.owner, m.hash, loc, Never) {
					s.Mark(loc)
				} else {
					s.Unmark(loc)
				}
			}
		}
		m.end()
	}
	// The dead process may have freed records whose copies' bits are still queued, and their segments are about to be reused.
	_ = s.bitmap.wait()
}
