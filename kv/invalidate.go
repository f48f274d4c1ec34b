package kv

import (
	"fmt"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/engine/livemap"
	"github.com/swapcache/swapcache/swap"
)

// This file is for the stores that keep a live bitmap while they run: private ones, and durable ones.
// If a call is abandoned the repair ends its suspension, so that needs no defer.
//
// After a kill, or a durable store's power cut, every record whose bit is set in the live bitmap comes back. So a write must not take effect while an
// older record of its key has its bit set. Clearing a bit takes a system call, which no one waits for with a stripe
// locked, unless the queue of changes is full:
//
//   - A write that replaces a record suspends it, unlocks, waits for the bitmap, and looks again.
//   - Whatever drops a record without writing its key, such as expiry or eviction, only queues the change.
//     A write of that key then waits for the queue in the same way.

// suspension is the record that a write has suspended, if any. A suspended record's bit in the live bitmap is being
// cleared, though its slot still leads to it.
type suspension struct {
	bitmap livemap.Map
	bit    livemap.Bits
	ticket swap.Ticket
}

// suspendOld suspends the record of old if it has one, and reports whether the write has to wait. old is 0 for an
// absent key. After true, the caller must unlock, call awaitLiveMap and look again. The stripe must be locked.
func (v *suspension) suspendOld(q *search, old index.Place) (mustWait bool) {
	s := q.kind.store
	if !q.kind.swaps {
		return false
	}
	bitmap := s.disk.LiveMap()
	if old != 0 && bitmap.Active() {
		loc, onDisk := s.recordOf(old)
		if onDisk && (v.bitmap != bitmap || v.ticket != s.disk.Ticket(loc)) {
			v.end() // the record that it suspended has been moved or replaced
			*v = suspension{bitmap, s.disk.LiveBit(loc), s.disk.Ticket(loc)}
			bitmap.Suspend(v.bit)
			return true
		}
	}
	return bitmap.Pending(livemap.Fingerprint(q.cursor.Fingerprint()))
}

// awaitLiveMap waits until the queued changes to the live bitmap have reached its file. No stripe may be locked.
func (s *Store) awaitLiveMap() error {
	if s.disk == nil {
		return nil
	}
	if err := s.disk.LiveMap().Wait(); err != nil {
		return fmt.Errorf("swapcache: %w: %w", swap.ErrUnavailable, err)
	}
	return nil
}

// end lifts the suspension, without marking the record again.
func (v *suspension) end() {
	if v.bitmap != nil {
		v.bitmap.Resume(v.bit)
		v.bitmap = nil
	}
}

// finish ends a write. If the write did not take effect, the suspended record may still be current, and is then marked
// again. No stripe may be locked.
func (v *suspension) finish(q *search, done bool) {
	if v.bitmap == nil || done {
		v.end()
		return
	}
	s, loc := q.kind.store, v.ticket.Loc
	found := q.kind.lockRecord(&q.cursor, q.hash, loc)
	held := found && s.disk.Ticket(loc) == v.ticket
	q.cursor.NoteRecord(loc)
	v.end()
	if bitmap := s.disk.LiveMap(); held && bitmap.Active() {
		bitmap.SetAgain(s.disk.LiveBit(loc))
	}
	q.unlock()
	_ = s.awaitLiveMap() // if the mark is lost, a kill loses the entry, but brings back nothing stale
}

// invalidate queues the clearing of a record's bit, for the key that c is on.
func (s *Store) invalidate(c *index.Cursor, loc swap.Loc) {
	if bitmap := s.disk.LiveMap(); bitmap.Active() {
		c.NoteRecord(loc)
		bitmap.Invalidate(s.disk.LiveBit(loc), livemap.Fingerprint(c.Fingerprint()))
	}
	crash.Invalidated.Pass()
}
