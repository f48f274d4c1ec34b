package swap

// Some records are of use only together, as the parts of one large value are. Their heat is the whole's, and to copy
// them all at each turn could hold up a writer for gigabytes. So a victim that is mostly such records, and in demand, is not
// emptied. It goes to the end of the main queue as it stands, which is the second chance of CLOCK, and costs no write.

// Turn is a time, by a clock that ticks whenever a segment joins a queue.
type Turn uint64

// Turn returns the present time by that clock.
func (s *Store) Turn() Turn { return Turn(s.env.state.generation.Load()) }

// demandIndex is a HeatIndex that has such records.
type demandIndex interface {
	// HasParts reports whether any of an owner's records may be one.
	HasParts(owner Owner) bool
	// InDemand reports whether a record is part of something that has been used at or after a turn.
	InDemand(owner Owner, hash uint64, since Turn) bool
}

// turnOf returns when a segment joined its queue.
func (t *segmentTable) turnOf(id segmentID) Turn {
	opened := t.segments[id].gen.Load()
	if t.requeued == nil {
		return Turn(opened)
	}
	return Turn(max(opened, t.requeued[id].Load())) // the latter is lower if it is from an earlier use
}

// demandIn returns a function that tells which of a segment's records are in demand, or nil if none can be.
func (r *reclaimer) demandIn(id segmentID) func(scannedRecord) bool {
	owner, since := r.table.segments[id].owner, r.table.turnOf(id)
	index, ok := r.index.(demandIndex)
	if !ok || r.table.requeued == nil || !index.HasParts(owner) {
		return nil
	}
	return func(record scannedRecord) bool { return index.InDemand(owner, record.hash, since) }
}

// requeueIfInDemand gives a pinned victim its second chance if it has earned one, and reports whether it did.
func (s *roomSearch) requeueIfInDemand(id segmentID) bool {
	t, g := s.table, &s.table.segments[id]
	inDemand := s.demandIn(id)
	if inDemand == nil || s.requeuesLeft <= 0 {
		return false
	}
	var demanded int64
	records, enough := t.upTo(id, g.written), g.used()/2
	s.access.unlocked(func() {
		s.scanner.scan(records, func(record scannedRecord) bool {
			if inDemand(record) {
				demanded += record.Loc.Footprint()
			}
			return demanded <= enough
		})
	})
	if demanded <= enough {
		return false
	}
	s.requeuesLeft--
	g.queue = mainQueue
	t.requeued[id].Store(t.state.generation.Add(1))
	return true
}

// reprieveInDemand is for a small quota, which gives up a piece of a segment at a time, and so has to copy what is to stay.
func (s *roomSearch) reprieveInDemand(piece scanRange) error {
	g, inDemand := &s.table.segments[piece.id], s.demandIn(piece.id)
	if inDemand == nil || s.need != Swapping || s.quotaBytesLeft <= 0 || !s.env.budgetAllowsReprieves() {
		return nil
	}
	if inUse := g.pin(); !inUse {
		return nil
	}
	defer s.table.unpin(piece.id)
	_, err := s.copyPinned(copyJob{records: piece, queue: g.queue, need: s.need, wanted: func(record scannedRecord) bool {
		wanted := inDemand(record) || s.heat.Cool(piece.owner, record.hash, record.Loc)
		if wanted {
			s.quotaBytesLeft -= record.Loc.Footprint()
		}
		return wanted
	}})
	return err
}
