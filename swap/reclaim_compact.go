package swap

// pickToCompact returns the segment to compact next, if any is worth it.
//
// Records that run in or out of a segment are copied whole, which leaves dead space next door. If there is plenty of
// dead space in all, that is a step towards freeing more. But it can also go round in circles. So after a few steps that
// free nothing, a segment has to gain on balance, and after many more there is no exception.
func (s *roomSearch) pickToCompact(scope Owner) (segmentID, bool) {
	const fewSteps, manySteps = 4, 32
	t, used := s.table, s.table.state.used
	s.stepsSinceLow++
	if used < s.leastUsed {
		s.leastUsed, s.stepsSinceLow = used, 0
	}
	plentyDead := t.liveBytes() < (used-t.segmentSize()/2)/8*7
	circling := s.stepsSinceLow >= fewSteps
	id, ok := s.emptiest(scope, !plentyDead || circling)
	if ok && s.canWait(id, scope) {
		return 0, false
	}
	if !ok && plentyDead && circling && s.stepsSinceLow < manySteps {
		return s.emptiest(scope, false)
	}
	return id, ok
}

// canWait reports whether a full cache is better off evicting than compacting a segment yet. It is while under 1/16 of
// all its space is dead, and under 1/4 of that segment. Were each segment compacted as soon as 1/16 of it was dead,
// the average one would have half of that, for twice the copying.
func (s *roomSearch) canWait(id segmentID, scope Owner) bool {
	t := s.table
	if g := &t.segments[id]; s.need != Swapping || g.deadBytes() >= g.used()/4 {
		return false
	}
	var dead, used int64
	evictable := false
	for _, g := range t.inUse {
		if g.within(scope) {
			dead, used, evictable = dead+g.deadBytes(), used+g.used(), evictable || s.mayEvict(g)
		}
	}
	return evictable && dead < used/16
}

// deadBytes returns what compacting g would gain there.
func (g *segment) deadBytes() int64 {
	// Ordinary padding is not worth copying every segment once more for.
	dead := g.used() - g.liveBytes() - min(int64(g.padding)*8, g.used()/8)
	if g.incomingEvicted {
		dead -= g.firstRecordOffset() - g.cut
	}
	return dead
}

// emptiest returns the segment with the most dead space, if it is worth compacting and there is room to.
// With onBalance, it takes off the dead space that compaction would leave in other segments.
func (s *roomSearch) emptiest(scope Owner, onBalance bool) (best segmentID, ok bool) {
	t := s.table
	most := int64(2*page - 1) // a copy's own padding could eat a smaller gain
	for id := range t.opened() {
		g := &t.segments[id]
		live, dead := g.live.Load(), g.deadBytes()
		if live == 0 || dead <= most || !g.within(scope) || s.skips(id) {
			continue
		}
		outside := t.overhang(id)
		if onBalance {
			dead -= outside
		}
		// With 1/16 dead, no more than 15 bytes are copied for each one gained. The copy is allowed 1/16 for its padding.
		copied := live + outside
		if dead > most && dead >= g.used()/16 && t.fits(g.owner, copied+copied/16) {
			best, most, ok = id, dead, true
		}
	}
	return best, ok
}

// overhang returns the bytes of a segment's live records that lie in other segments.
func (t *segmentTable) overhang(id segmentID) int64 {
	g := &t.segments[id]
	return t.bytesOutside(Loc(g.incoming.Load()), id) + t.bytesOutside(Loc(g.outgoing.Load()), id)
}

// compact moves all of a segment's live records to their owner's tail.
func (r *reclaimer) compact(id segmentID, need Need) error {
	t, g := r.table, &r.table.segments[id]
	copied := g.liveBytes() + t.overhang(id)
	v, ok := r.access.claimOrWait(t, id, claim{tidying: true, promised: copied + copied/8, expected: max(g.used()-copied, 0)})
	if !ok {
		return nil
	}
	t.closeSegment(id)
	err := r.compactClaimed(id, need)
	r.access.release(v)
	return err
}

func (r *reclaimer) compactClaimed(id segmentID, need Need) error {
	t, g := r.table, &r.table.segments[id]
	if inUse := g.pin(); !inUse {
		return nil
	}
	defer g.unpin()
	reached, err := r.copyPinned(copyJob{records: t.upTo(id, g.written), queue: g.queue, need: need})
	if err != nil || reached < g.written {
		return err
	}
	r.loseRest(id)
	if g.hasRecords() && t.kept(g) {
		return errUnreadable // the RecordIndex would rather keep the damaged ones
	}
	return nil
}

// copyOut moves the live records in a range, for as long as there is room, and returns the offset that it reached.
// It is for a writer that is alone.
func (r *reclaimer) copyOut(records scanRange, need Need) (reached int64, err error) {
	g := &r.table.segments[records.id]
	if inUse := g.pin(); !inUse {
		return 0, nil
	}
	defer g.unpin()
	return r.copyPinned(copyJob{records: records, queue: g.queue, need: need})
}
