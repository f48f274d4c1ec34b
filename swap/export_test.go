package swap

// InMainQueue reports whether a record's segment is in the main queue.
func (s *Store) InMainQueue(loc Loc) bool {
	id, _ := s.table.locate(loc.position())
	return s.table.segments[id].queue == mainQueue
}

// Spans reports whether a record runs on into another segment.
func (s *Store) Spans(loc Loc) bool {
	id, _ := s.table.locate(loc.position())
	return s.table.bytesOutside(loc, id) > 0
}

// Marked returns how many of owner 0's records the live bitmap's file has marked.
func (s *Store) Marked() (int64, error) {
	counts, err := s.bitmap.countMarked(s.table.savedSegments(false))
	if err != nil {
		return 0, err
	}
	return counts[0], nil
}

// WriteMarks returns once the queued changes are in the live bitmap's file.
func (s *Store) WriteMarks() error { return s.bitmap.commit() }
