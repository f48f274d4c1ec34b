package swap

import (
	"errors"
	"math"
	"time"

	"github.com/swapcache/swapcache/internal/clock"
)

// reclaimer makes room for writes. It is the cleaner of a log-structured store, and needs the table lock.
// It takes the first of these steps that it can, until there is room:
//
//  1. compact the segment with the most dead space (the greedy policy);
//  2. drop expired records;
//  3. drop the records that are in memory too, if the disk is small beside the memory;
//  4. evict a segment whose records are not kept, as reclaim_evict.go chooses.
//
// An owner at its quota reclaims from its own segments alone.
type reclaimer struct {
	env     *environment
	table   *segmentTable
	space   *diskSpace
	bitmap  *liveBitmap
	access  *tableAccess
	log     *appendLog
	scanner *scanner
	index   RecordIndex
	heat    HeatIndex // the same, or nil

	unreadable  map[segmentID]time.Time // the Store's
	surveys     surveys                 // likewise
	agenda      clock.Agenda
	move        *move // nil unless the store is durable
	freeDrained func() bool
	// These only spare each use an allocation.
	copies   copyList
	forecast clock.Forecast
}

// roomSearch is one call of makeRoom. Its steps report whether they got anywhere.
type roomSearch struct {
	*reclaimer
	need Need

	// Padding can eat what a compaction gains, so these bound how much is compacted.
	compactionsLeft int   // segments
	quotaBytesLeft  int64 // of a small quota

	reprieveBytesLeft int64 // see maxReprieved
	requeuesLeft      int64 // one for each segment, or readers could keep them all in demand for ever

	leastUsed     int64     // the least that the store has used in this search
	stepsSinceLow int       // since then
	skipSince     time.Time // segments that have been unreadable since then are not tried again
}

// errNotAlone says that a writer cannot make room, or be sure that there is none, while others are at work.
var errNotAlone = errors.New("swap: other writers are in the way")

// maxSharedSteps is how many steps a writer takes beside others, who may be using up all the room that it makes.
const maxSharedSteps = 24

// quickCensus is the most memory whose index is walked sooner than entries are evicted for want of that.
const quickCensus = 64 << 20

// makeRoom reclaims segments until owner can append size bytes, and still leave the spare room that compaction needs.
func (r *reclaimer) makeRoom(owner Owner, size int64, need Need) error {
	err := r.searchForRoom(owner, size, need)
	if errors.Is(err, ErrNoRoom) && !r.access.alone {
		return errNotAlone
	}
	return err
}

func (r *reclaimer) searchForRoom(owner Owner, size int64, need Need) error {
	t, a := r.table, new(account)
	if owner != anyOwner {
		a = &t.accounts[owner]
	}
	quota, spare := a.terms.Quota, int64(spareSegments)<<t.log2
	if !r.access.alone {
		spare = t.maxReclaims << t.log2 / 4 * 5 // each may have a whole segment to copy, with its summaries and padding
	}
	ofStore, ofQuota := size+spare, size+t.quotaSpare(quota, a.largest)
	r.space.reviewShortage()
	if ofStore > t.capacity()-t.segmentSize() || quota > 0 && ofQuota > quota-fileCost {
		return ErrNoRoom
	}
	// lacking says whose segments have to give way, if anyone's. The spare room may be
	// borrowed against what other writers are about to free, but not what they need for that.
	lacking := func() (scope Owner, ok bool) {
		store, quota := t.room(owner)
		ownStore, ownQuota := r.access.unpromisedRoom(t, owner)
		if quota < ofQuota || ownQuota < size {
			return owner, true
		}
		if t.freeSegments()<<t.log2 >= ofStore+spare { // each batch may need a segment of its own, however small it is
			store += r.access.othersWillFree()
		}
		return anyOwner, store < ofStore || ownStore < size
	}
	if !t.isSmall() {
		t.catchUp()
	}
	if _, ok := lacking(); !ok {
		return r.space.punchToCapacity()
	}
	// Evicting all the rest could be in vain: kept records stay, with up to 1/8 of dead space among them.
	inVain := func() bool { return !a.terms.Kept && ofStore > t.capacity()-t.keptLive/8*9 }
	if t.isSmall() || inVain() || time.Since(t.recounted) > surveyLife {
		t.recount()
	}
	if inVain() {
		return ErrNoRoom
	}

	search := r.newSearch(need, a.used)
	for steps, progress := 0, true; ; steps++ {
		r.env.peers.PollOrAbandon()
		t.catchUp()
		scope, ok := lacking()
		if !ok {
			return r.space.punchToCapacity()
		}
		inPieces := t.hasSmallQuota(scope)
		if r.access.alone && (!progress || r.env.memory <= quickCensus) && t.state.censusesLeft.Load() > 0 && r.freeDrained() {
			progress = true
			continue
		}
		if !progress || !r.access.alone && (inPieces || steps == maxSharedSteps) {
			return ErrNoRoom
		}
		err := r.env.checkStalledOrAbandon()
		if err != nil {
			return err
		}
		if inPieces {
			progress, err = search.reclaimPiece(owner)
		} else {
			progress, err = search.reclaimSegment(scope)
		}
		if err != nil && !isShortage(err) { // which has lowered the capacity, so the next step evicts
			return err
		}
	}
}

func (r *reclaimer) newSearch(need Need, ownerUses int64) roomSearch {
	s := roomSearch{reclaimer: r, need: need, quotaBytesLeft: ownerUses, skipSince: time.Now().Add(-1)}
	s.reprieveBytesLeft = max(maxReprieved, 2*r.table.segmentSize())
	s.requeuesLeft = r.table.state.segmentsInUse
	s.restartCompacting()
	if need == Swapping { // which comes again soon, and would try them all each time
		s.skipSince = s.skipSince.Add(-time.Second)
	}
	return s
}

func (s *roomSearch) restartCompacting() {
	s.leastUsed, s.compactionsLeft = math.MaxInt64, 2*int(s.table.opened())
}

func (s *roomSearch) skips(id segmentID) bool { return s.unreadable[id].After(s.skipSince) }

// within reports whether a segment is in the scope of a search, which is one owner's quota or anyOwner, and is not
// another writer's victim already, nor waiting for a census.
func (g *segment) within(scope Owner) bool {
	return g.flags&(reclaiming|drained) == 0 && (scope == anyOwner || g.owner == scope)
}

// reclaimSegment takes one step. To have waited for another writer counts as one.
func (s *roomSearch) reclaimSegment(scope Owner) (progress bool, err error) {
	v := s.survey(scope)
	progress, err = s.reclaimSurveyed(scope, v)
	if !progress && err == nil && !s.table.isSmall() { // the survey may be out of date
		s.table.recount()
		s.makeSurvey(v, scope)
		return s.reclaimSurveyed(scope, v)
	}
	return progress, err
}

func (s *roomSearch) reclaimSurveyed(scope Owner, v *survey) (progress bool, err error) {
	if id, ok := s.pickToCompact(scope, v); ok && s.compactionsLeft > 0 {
		s.compactionsLeft--
		err := s.compact(id, s.need)
		if errors.Is(err, errUnreadable) {
			s.unreadable[id] = time.Now()
			return true, nil
		}
		return true, err
	}
	if swept := s.expire(); swept {
		return true, nil
	}
	if s.access.othersTidying() { // which may make room at no entry's cost
		s.access.awaitOthers()
		return true, nil
	}
	if s.need == Swapping && scope == anyOwner {
		if dropped := s.dropDiskCopies(); dropped {
			s.restartCompacting()
			return true, nil
		}
	}
	return s.evictSegment(scope, v)
}

// loseRest drops the records that a scan of a whole segment has failed to find. Only damage leaves any.
func (r *reclaimer) loseRest(id segmentID) {
	g := &r.table.segments[id]
	if g.hasRecords() && g.flags&unverified != 0 { // what is left is more likely a leak, and the walk would hold up all writers
		g.flags |= drained
		r.env.state.censusesLeft.CompareAndSwap(0, 1)
	} else if g.hasRecords() {
		r.index.Lose(g.owner, func(loc Loc) bool { return r.table.bytesOutside(loc, id) < loc.Footprint() })
	}
}

// Cramped reports whether records that are also in memory should be freed, because the
// disk is small beside the memory and has run out of room.
func (s *Store) Cramped() bool { return s.env.state.cramped.Load() }

// dropDiskCopies has the RecordIndex free the records that it also has in memory, and reports whether it did.
// That takes a walk over the index, which is worth it only once, and only if memory could hold 1/8 of the disk.
// A durable store keeps them, since a power cut would lose their entries.
func (r *reclaimer) dropDiskCopies() bool {
	cramped := &r.env.state.cramped
	if r.env.memory < r.table.capacity()/8 || cramped.Load() || r.env.opts.Durable {
		return false
	}
	cramped.Store(true)
	for owner := range r.table.ownersWithRecords {
		if !r.table.accounts[owner].terms.Kept {
			r.index.Shed(owner)
		}
	}
	return true
}

// reviewCramped ends that state once the disk has room for a copy of all the memory, and 1/8 to spare.
func (r *reclaimer) reviewCramped() {
	cramped := &r.env.state.cramped
	if cramped.Load() && r.table.liveBytes()+r.env.memory <= r.table.capacity()/8*7 {
		cramped.Store(false)
	}
}
