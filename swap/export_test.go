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
