package kv

// Collecting reports whether the background work that follows a repair has yet to end.
func (s *Store) Collecting() bool {
	return s.hasHeapLeaks() || s.needsCensus() || s.objectsNeedWork() || s.objectsInHand()
}

// CheckAsItIs is Check, except that it collects nothing first. So it fails if anything has leaked.
func (s *Store) CheckAsItIs() error { return s.checkAfter(func() error { return nil }) }

// HoldMaintenance keeps this process's background work from starting until release is called.
func (s *Store) HoldMaintenance() (release func()) {
	s.maintainer.working.Lock()
	return s.maintainer.working.Unlock
}

// Streaming reports whether this process has n or more streams or endings in hand.
func (s *Store) Streaming(n int) bool {
	s.objects.mu.Lock()
	defer s.objects.mu.Unlock()
	return s.objects.holds >= n
}
