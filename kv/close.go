package kv

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/swap"
)

// shutdown is the progress of closing a store. Store.closed is closed when the work has ended.
type shutdown struct {
	begun      event
	err        error       // the work's, once it has ended
	unreported atomic.Bool // the call that began the work returned without err
}

// errDirStillLocked is for a store that has closed as far as a hung disk lets it.
var errDirStillLocked = fmt.Errorf("swapcache: shut down: Dir stays locked until an overdue call returns: %w: %w", swap.ErrUnavailable, stall.ErrStalled)

// Close is Shutdown with no deadline. Dir is unlocked when it returns, unless a call on the disk has outlasted
// Options.DiskTimeout. The error then matches [swap.ErrUnavailable], and Dir is unlocked when that call returns.
func (s *Store) Close() error { return s.Shutdown(context.Background()) }

// Shutdown waits for the calls in flight, saves the entries in Dir, and gives up the memory. Kept entries are saved
// first, and then the hottest. It returns by the time that ctx ends, with ctx's error if that cut it short; what it had
// saved by then is there for the next Open. A cache that does not fit on disk is no error. Of a shared store's
// processes, the last one saves.
//
// It does not wait for references or View's callbacks, whose values are valid until they end.
//
// If ctx cuts it short, the rest of the work goes on in the background, with Dir still locked. A later Close or
// Shutdown waits for the work, and returns its error unless an earlier call has.
func (s *Store) Shutdown(ctx context.Context) error {
	work := &s.shutdown
	first := s.closing.CompareAndSwap(false, true)
	if first {
		s.saveLastStats()
		s.gate.Shut()
		work.begun.fire()
		run := func() {
			defer close(s.closed)
			work.err = s.finishShutdown(ctx)
		}
		if ctx.Done() == nil {
			run()
		} else {
			go run()
		}
	}
	if !s.awaitClosed(ctx) {
		if first {
			work.unreported.Store(true)
		}
		return fmt.Errorf("swapcache: shut down: %w", ctx.Err())
	}
	if first {
		return work.err
	}
	unreported := work.unreported.Swap(false)
	if unreported {
		return work.err
	}
	return nil
}

// awaitClosed waits until the work of closing or ctx has ended, and reports whether the work has.
func (s *Store) awaitClosed(ctx context.Context) bool {
	select {
	case <-s.closed:
	case <-ctx.Done():
	}
	select {
	case <-s.closed:
		return true
	default:
		return false
	}
}

// saveLastStats keeps the present figures, for Stats to return once the gate is shut.
func (s *Store) saveLastStats() {
	last := s.stats()
	s.last.Store(&last)
}

// finishShutdown is the work of closing, after the gate has been shut: wait for the calls in flight, save, and release.
func (s *Store) finishShutdown(ctx context.Context) (err error) {
	s.maintainer.stop()
	s.gate.Drain()
	s.heap.Close()
	s.objects.staging.unmap(s.storage)
	switch {
	case s.disk == nil || s.opts.Scratch:
	case s.peers == nil:
		s.finishEndings()
		err = s.saveAndSeal(ctx, swap.Closing)
	default:
		err = s.depart(ctx)
	}
	s.saveLastStats()
	var released atomic.Bool
	errFree := s.closeFiles(func() error {
		released.Store(true)
		return s.gate.Release(s.storage.Close)
	})
	if !released.Load() {
		errFree = errors.Join(errFree, errDirStillLocked)
	}
	return errors.Join(saveError(err), errFree)
}

// closeFiles closes the swap store and the fault log. It calls release once no I/O can touch the region.
func (s *Store) closeFiles(release func() error) error {
	defer s.faults.Close()
	if s.disk == nil {
		return release()
	}
	return s.disk.Close(release)
}
