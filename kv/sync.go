package kv

import (
	"fmt"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// This file is the syncs of a durable store that no write waits for: the one that ends a Flush, and the one that the
// maintainer makes every second for what has been swapped out.

// sync makes the records that have been written and marked survive a power cut. Unless always is set, it does nothing if
// it knows of none. It must run inside callWithRetry.
func (s *Store) sync(always bool) error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	var run func() error
	_ = s.heap.Exclusive(func() error {
		run = s.disk.PrepareSync(always)
		return nil
	})
	if run == nil {
		return nil
	}
	return run()
}

var errUnsynced = fmt.Errorf("%w: a sync has failed meanwhile; try again", swap.ErrUnavailable)

// syncForFlush is sync, after marking any records that a death or a fault has left unmarked.
func (s *Store) syncForFlush() error {
	if err := s.atOnce().takeCensus(true); err != nil {
		return err
	}
	if err := s.sync(true); err != nil {
		return err
	}
	if s.disk.MayHaveLostWrites() {
		return errUnsynced
	}
	return nil
}

// distrustDiskCopies makes every entry in RAM dirty again if a sync has failed since the last Flush. The system forgets
// what it has failed to write, so another sync would succeed, and prove nothing.
func (s *Store) distrustDiskCopies(kinds []*Kind) {
	if failed := s.disk.TakeSyncFailure(); !failed {
		return
	}
	for _, k := range kinds {
		for pos := index.Position(0); pos < index.End; {
			pos = k.index.Step(pos, k.shed)
		}
	}
}
