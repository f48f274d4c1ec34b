package swap

import (
	"errors"
	"fmt"
	"sync/atomic"
)

// This file is what a durable store does when the sync of a swap file fails. The system reports that once, to whoever is
// syncing, and forgets what it has failed to write. So the next sync would succeed and prove nothing, until all that was
// unsynced has been written again.

// syncFailures counts the failed syncs of swap files. It is in the region.
type syncFailures struct {
	count     atomic.Uint64
	rewritten atomic.Uint64 // how many of them RewriteUnsynced has made up for
}

// outstanding reports whether any has not been made up for. It is false for nil, which is a store that is not durable.
func (f *syncFailures) outstanding() bool { return f != nil && f.rewritten.Load() != f.count.Load() }

func (f *syncFailures) add() {
	if f != nil {
		f.count.Add(1)
	}
}

// errUnsynced says that a sync proves nothing, because another has failed. It matches ErrUnavailable.
var errUnsynced = fmt.Errorf("%w: a sync has failed meanwhile; try again", ErrUnavailable)

// sync syncs an open file within the time limit. It also fails if another sync's failure has not been made up for.
func (sf *swapFiles) sync(h *handle) error {
	if err := sf.syncAndCount(h); err != nil {
		return err
	}
	// Wait for this process's other syncs, since one of them may have been told of a loss and not have counted it yet.
	sf.syncing.Lock()
	defer sf.syncing.Unlock()
	if sf.failures.outstanding() {
		return errUnsynced
	}
	return nil
}

func (sf *swapFiles) syncAndCount(h *handle) error {
	sf.syncing.RLock()
	defer sf.syncing.RUnlock()
	err := sf.env.watchdog.Run(h.Sync)
	if err != nil {
		sf.failures.add()
	}
	return err
}

// SyncFailures returns how many of a durable store's syncs have failed.
func (s *Store) SyncFailures() uint64 {
	return s.files.failures.count.Load() + s.bitmap.durable.SyncFailures()
}

// ConfirmSyncs returns an error that matches ErrUnavailable if a sync has failed since SyncFailures returned
// that count, or if a durable store has yet to make up for an earlier one or for a dropped mark.
func (s *Store) ConfirmSyncs(failures uint64) error {
	if s.SyncFailures() != failures || s.files.failures.outstanding() || s.bitmap.durable.Incomplete() {
		return errUnsynced
	}
	return nil
}

// RewriteUnsynced makes up for failed syncs, if there have been any, by writing again what they may have lost. The RecordIndex
// loses the records that the page cache no longer has either. It needs the eviction lock.
func (s *Store) RewriteUnsynced() error {
	failures := s.files.failures
	if !failures.outstanding() {
		return nil
	}
	count := failures.count.Load()
	for owner := range s.table.ownersWithRecords {
		if err := s.rewriteFile(owner); err != nil {
			return err
		}
		if err := s.loseUnwritten(owner); err != nil {
			return err
		}
	}
	failures.rewritten.Store(count)
	return nil
}

func (s *Store) rewriteFile(owner Owner) error {
	for id, g := range s.table.inUse {
		if g.owner != owner {
			continue
		}
		if err := s.rewriteSegment(id); err != nil {
			return err
		}
	}
	return nil
}

// rewriteSegment reads the part of a segment that is not known to be synced, and writes it back.
func (s *Store) rewriteSegment(id segmentID) error {
	t, buf := &s.table, s.writers.first().log.buf
	g := &t.segments[id]
	f, end := s.files.of(g.owner), min(g.written, g.allocEnd)
	for off := max(t.synced[id], g.cut); off < end; off += int64(len(buf)) {
		if s.env.watchdog.Stalled() { // and the buffer may be that call's
			return errStalled
		}
		part, pos := buf[:min(int64(len(buf)), end-off)], t.start(id)+position(off)
		if err := f.read(part, pos); err != nil {
			return err
		}
		if err := f.write(part, pos); err != nil {
			return err
		}
	}
	return nil
}

// loseUnwritten checks an owner's records that are not known to be synced, and has the RecordIndex lose those that are damaged.
func (s *Store) loseUnwritten(owner Owner) error {
	t := &s.table
	var unsynced []Ticket
	eachRecord(s.bitmap.index, owner, func(loc Loc) {
		if !t.isSynced(loc) {
			unsynced = append(unsynced, s.Ticket(loc))
		}
	})
	damaged := map[Loc]bool{}
	w := window{file: s.files.of(owner), buf: s.writers.first().scanner.buf}
	for _, ticket := range unsynced {
		id, off := t.locate(ticket.Loc.position())
		end := off + ticket.Loc.Footprint()
		w.moveTo(id)
		if err := w.verify(off, end, end, ticket.gen); errors.Is(err, ErrChecksum) {
			damaged[ticket.Loc] = true
		} else if err != nil {
			return err
		}
	}
	if len(damaged) > 0 {
		s.bitmap.index.Lose(owner, func(loc Loc) bool { return damaged[loc] })
	}
	return nil
}
