package kv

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

// syncForFlush is sync, after marking any records that a death or a fault has left unmarked. It fails if
// any sync has since rewriteUnsynced returned the given count.
func (s *Store) syncForFlush(failures uint64) error {
	if err := s.atOnce().takeCensus(true); err != nil {
		return err
	}
	if err := s.sync(true); err != nil {
		return err
	}
	return s.disk.ConfirmSyncs(failures)
}

// rewriteUnsynced makes up for a durable store's failed syncs, and returns how many there have been. It comes
// before entries are saved, since one in RAM whose record has been lost becomes dirty again.
func (s *Store) rewriteUnsynced() (failures uint64, err error) {
	if !s.opts.Durable {
		return 0, nil
	}
	failures = s.disk.SyncFailures()
	return failures, s.heap.Exclusive(s.disk.RewriteUnsynced)
}
