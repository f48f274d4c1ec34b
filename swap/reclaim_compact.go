package swap

// pickToCompact returns the segment to compact next, if any is worth it.
//
// Records that run in or out of a segment are copied whole, which leaves dead space next door. If there is plenty of
// dead space in all, that is a step towards freeing more. But it can also go round in circles. So after a few steps that
// free nothing, a segment has to gain on balance, and after many more there is no exception.
func (s *roomSearch) pickToCompact(scope Owner, v *survey) (segmentID, bool) {
	const fewSteps, manySteps = 4, 32
	t, used := s.table, s.table.state.used
	s.stepsSinceLow++
	if used < s.leastUsed {
		s.leastUsed, s.stepsSinceLow = used, 0
	}
	plentyDead := v.live < (v.used-t.segmentSize()/2)/8*7
	circling := s.stepsSinceLow >= fewSteps
	id, ok := s.emptiest(scope, v, !plentyDead || circling)
	if ok && s.canWait(id, v) {
		return 0, false
	}
	if !ok && plentyDead && circling && s.stepsSinceLow < manySteps {
		return s.emptiest(scope, v, false)
	}
	return id, ok
}

// canWait reports whether a cache that is evicting anyway had better let a segment gather more dead space before it is
// compacted. Under steady overwrites, compacting each one as soon as 1/16 of it is dead would leave 1/32 of the disk dead
// on average. Letting that come to 1/16 halves the copying. Dead space that appears all at once does not wait.
func (s *roomSearch) canWait(id segmentID, v *survey) bool {
	if v.dead > v.deadAtEviction+v.used/64 {
		v.overflowing = false
	}
	g := &s.table.segments[id]
	evictable := v.queues[probation].used+v.queues[mainQueue].used > 0
	return s.need == Swapping && v.overflowing && evictable && g.deadBytes() < g.used()/4 && v.dead < v.used/16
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
func (s *roomSearch) emptiest(scope Owner, v *survey, onBalance bool) (best segmentID, ok bool) {
	t := s.table
	most := int64(2*page - 1) // a copy's own padding could eat a smaller gain
	for _, c := range v.emptiest.Candidates {
		g, listed := t.stillIn(scope, c.Item)
		id, live, dead := c.Item.id, g.live.Load(), g.deadBytes()
		if !listed || dead <= most || s.skips(id) {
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
	claimed := r.access.claimOrWait(t, id, claim{tidying: true, promised: copied + copied/8, expected: max(g.used()-copied, 0)})
	if !claimed {
		return nil
	}
	t.closeSegment(id)
	err := r.compactClaimed(id, need)
	r.access.release(t)
	return err
}

func (r *reclaimer) compactClaimed(id segmentID, need Need) error {
	t, g := r.table, &r.table.segments[id]
	if inUse := g.pin(); !inUse {
		return nil
	}
	defer t.unpin(id)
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
	defer r.table.unpin(records.id)
	return r.copyPinned(copyJob{records: records, queue: g.queue, need: need})
}
