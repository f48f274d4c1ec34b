package swap

// This file chooses what a full disk gives up. It is S3-FIFO (Yang et al., SOSP 2023) with a log for each queue:
//
//   - A new record goes on probation, unless it is Hot, which puts it in the main queue.
//   - The victim is probation's oldest segment while probation is over its share, and otherwise the main queue's.
//   - A victim's records that have been read are reprieved: they are copied to the end of the main queue. The rest are evicted.
//
// S3-FIFO gives probation a fixed tenth. If each entry is read once, some time after it is written, that fills the main queue with
// entries that are finished with, and evicts the others before their one read. So here the share follows what the main queue is
// worth: it grows for each record that leaves the main queue unread, and shrinks for each that is reprieved there.

const (
	// Probation's share, of wholeShare.
	wholeShare = 1 << 24
	minShare   = wholeShare / 10
	maxShare   = wholeShare / 10 * 9

	// maxMainAge is how many times the disk can be filled before a segment of the main queue is a victim, whatever the share.
	// Without it, a main queue that nothing enters would never be found to be unread.
	maxMainAge = 8
	// maxReprieved is how many bytes one write waits to have copied, or two segments if that is more.
	// After that, hot records are evicted too.
	maxReprieved = 64 << 20
)

// HeatIndex is a RecordIndex that finds a record by its Record.Hash, and counts how often it is read. A full disk keeps
// those that are, and reads only their summaries to evict the rest. With any other RecordIndex, it evicts each queue
// in the order of writing.
type HeatIndex interface {
	RecordIndex
	// Prefetch says that a call about the hash is coming. It takes no lock.
	Prefetch(owner Owner, hash uint64)
	// HoldsHash is Holds for a record whose hash and expiry are known.
	HoldsHash(owner Owner, hash uint64, loc Loc, expiry Time) bool
	// Cool reports whether a record has been read, and if so takes one read off its count.
	Cool(owner Owner, hash uint64, loc Loc) bool
	// Reject is Evict for a record that has not proved itself, so that the index can remember its key.
	// If the key is written again soon, it should be Hot.
	Reject(owner Owner, hash uint64, loc Loc)
}

// mayEvict reports whether a segment's records give way to this search.
func (s *roomSearch) mayEvict(g *segment) bool {
	return !s.table.kept(g) && (s.need == Swapping || s.need == Closing && !g.savedAtClose)
}

// pickToEvict returns the segment to give up next, if there is any that may be.
func (s *roomSearch) pickToEvict(scope Owner, v *survey) (segmentID, bool) {
	t := s.table
	small, hasSmall := v.oldest(t, scope, probation)
	large, hasLarge := v.oldest(t, scope, mainQueue)
	smallUsed, largeUsed := v.queues[probation].used, v.queues[mainQueue].used
	if !hasSmall && smallUsed > 0 || !hasLarge && largeUsed > 0 { // a list has run out, but its queue may have more
		s.makeSurvey(v, scope)
		small, hasSmall = v.oldest(t, scope, probation)
		large, hasLarge = v.oldest(t, scope, mainQueue)
	}
	if !hasSmall || !hasLarge {
		return max(small, large), hasSmall || hasLarge
	}
	share := float64(minShare+t.state.extraShare) / wholeShare
	overShare := float64(smallUsed) > share*float64(smallUsed+largeUsed)
	mainAge := t.state.generation.Load() - uint64(t.turnOf(large))
	if overShare && mainAge < maxMainAge*uint64(t.state.segmentsInUse) {
		return small, true
	}
	return large, true
}

// evictSegment empties one segment. It returns false if there is none that it may.
func (s *roomSearch) evictSegment(scope Owner, v *survey) (progress bool, err error) {
	t := s.table
	id, ok := s.pickToEvict(scope, v)
	if !ok {
		return false, nil
	}
	g := &t.segments[id]
	claimed := s.access.claimOrWait(t, id, claim{promised: g.liveBytes(), expected: g.used()})
	if !claimed {
		return true, nil
	}
	t.closeSegment(id)
	t.state.hasEvicted, v.overflowing, v.deadAtEviction = true, true, v.dead
	err = s.evictClaimed(id)
	s.access.release(t)
	return true, err
}

func (s *roomSearch) evictClaimed(id segmentID) (err error) {
	t, g := s.table, &s.table.segments[id]
	if inUse := g.pin(); !inUse {
		return nil
	}
	defer t.unpin(id)
	sifts := s.heat != nil && t.hasQueues(g.owner)
	if sifts && s.requeueIfInDemand(id) {
		return nil
	}
	t.noteEviction(id)
	if sifts {
		err = s.sift(id)
	}
	if g.hasRecords() && (err == nil || isShortage(err)) {
		s.evict(t.upTo(id, t.segmentSize()))
		s.loseRest(id)
	}
	return err
}

// sift reprieves a pinned victim's hot records, as far as it may, and evicts the others. A fault can leave some of them.
func (s *roomSearch) sift(id segmentID) error {
	g := &s.table.segments[id]
	owner, from := g.owner, g.queue
	mayCopy := s.need == Swapping && s.env.budgetAllowsReprieves()
	inDemand := s.demandIn(id)
	var hotBytes, coldBytes int64
	_, err := s.copyPinned(copyJob{
		records: s.table.upTo(id, g.written), queue: mainQueue, need: s.need,
		wanted: func(record scannedRecord) bool {
			size, hot := record.Loc.Footprint(), s.heat.Cool(owner, record.hash, record.Loc)
			hot = hot || inDemand != nil && inDemand(record)
			if hot {
				hotBytes += size
			} else {
				coldBytes += size
			}
			switch {
			case hot && mayCopy && s.reprieveBytesLeft > 0:
				s.reprieveBytesLeft -= size
				return true
			case hot || from == probation:
				s.heat.Reject(owner, record.hash, record.Loc)
			default:
				s.heat.Evict(owner, record.hash, record.Loc)
			}
			return false
		},
		leftOut: func(hash uint64, loc Loc) { s.heat.Reject(owner, hash, loc) },
	})
	if from == mainQueue {
		s.adaptShare(hotBytes, coldBytes)
	}
	return err
}

// adaptShare moves probation's share after a segment of the main queue has been sifted.
// It stays put when a fifth of the bytes were hot.
func (r *reclaimer) adaptShare(hotBytes, coldBytes int64) {
	state := r.table.state
	change := float64(coldBytes/8-hotBytes/2) / float64(max(state.used, 1)) * wholeShare
	state.extraShare = uint32(min(max(float64(state.extraShare)+change, 0), maxShare-minShare))
}

// evict has the RecordIndex let go of the records in a range. It unlocks the table meanwhile.
func (r *reclaimer) evict(records scanRange) (result scanResult) {
	r.access.unlocked(func() {
		result = r.scanner.scan(records, func(record scannedRecord) bool {
			r.index.Evict(records.owner, record.hash, record.Loc)
			return true
		})
	})
	return result
}

// noteEviction sets incomingEvicted in the segments that a victim's records run into.
func (t *segmentTable) noteEviction(victim segmentID) {
	g := &t.segments[victim]
	for _, loc := range [...]Loc{Loc(g.incoming.Load()), Loc(g.outgoing.Load())} {
		for id := range t.parts(loc) {
			if next := &t.segments[id]; Loc(next.incoming.Load()) == loc {
				next.incomingEvicted = true
			}
		}
	}
}
