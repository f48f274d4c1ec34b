package kv

// Collecting reports whether the background work that follows a repair has yet to end.
func (s *Store) Collecting() bool { return s.hasHeapLeaks() || s.needsCensus() }

// CheckAsItIs is Check, except that it collects nothing first. So it fails if anything has leaked.
func (s *Store) CheckAsItIs() error { return s.checkAfter(func() error { return nil }) }
