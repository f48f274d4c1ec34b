package swap

import (
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/peers"
)

// Several writers can swap out at once. They share the table of segments under one lock, which each holds while it
// decides and lets go of for all that takes time for each record: reading, copying, writing, and calling the RecordIndex.
// Meanwhile it is a user of the segments concerned, which keeps them from being reused or chosen as victims.
//
// That covers a disk that is merely full. For anything rarer a writer waits until it is alone: a small quota, a file that
// has gone, a file system that is short of room, or finding no room at all. It then runs the same code, with nothing
// to lock and no other writer to allow for. So do all the methods that need the eviction lock.

// sharing is what the writers know of each other. It is in the region, and the table lock guards it.
type sharing struct {
	tableLock lock.Mutex
	progress  lock.Event // a writer has stopped using a segment
	waiting   int32      // for that

	// These are about the segments that are being reclaimed.
	reclaims int32
	tidying  int32 // those of them that lose no live record: compactions and sweeps
	promised int64 // bytes of room, for the copies that they have yet to place
	expected int64 // bytes that they will free
}

// tableAccess is one writer's use of the table.
type tableAccess struct {
	alone bool // no other writer is at work

	// The rest is unused while it is alone.
	sharing *sharing
	lock    *lock.LongMutex
	peers   *peers.Group
	held    bool
	claim   claim
}

// claim is a writer's part in the counts of sharing.
type claim struct {
	tidying            bool
	promised, expected int64
}

// lockOrAbandon locks the table. The caller must defer unlock, since a wait that follows can abandon the call.
func (a *tableAccess) lockOrAbandon() {
	if !a.alone {
		a.lock.LockOrAbandon()
		a.held = true
	}
}

// unlock unlocks the table, if it is locked.
func (a *tableAccess) unlock() {
	if a.held {
		a.held = false
		a.lock.Unlock()
	}
}

// unlocked runs fn without the table lock, which the caller holds.
func (a *tableAccess) unlocked(fn func()) {
	a.unlock()
	fn()
	a.lockOrAbandon()
}

// locked runs fn with the table lock, inside a call of unlocked.
func (a *tableAccess) locked(fn func()) {
	a.lockOrAbandon()
	fn()
	a.unlock()
}

func (a *tableAccess) use(g *segment) {
	if !a.alone {
		g.users++
	}
}

func (a *tableAccess) endUse(g *segment) {
	if a.alone {
		return
	}
	g.users--
	if a.sharing.waiting > 0 {
		a.sharing.progress.Signal()
	}
}

// awaitOthers waits until another writer has finished with a segment. There must be one that is using some.
func (a *tableAccess) awaitOthers() {
	s := a.sharing
	s.waiting++
	seen := s.progress.Count()
	a.unlocked(func() { s.progress.WaitOrAbandon(a.peers, seen) })
	s.waiting--
}

// others returns the counts of sharing, without this writer's part.
func (a *tableAccess) others() (tidying bool, promised, expected int64) {
	if a.alone {
		return false, 0, 0
	}
	s := a.sharing
	return s.tidying > 0, s.promised - a.claim.promised, s.expected - a.claim.expected
}

// notePlaced counts copies against what this writer was promised.
func (a *tableAccess) notePlaced(size int64) {
	if !a.alone {
		size = min(size, a.claim.promised)
		a.claim.promised -= size
		a.sharing.promised -= size
	}
}

// victim is a segment that a writer is reclaiming.
type victim struct {
	*segment
	before *segment // where its incoming record starts, if it has one
}

// claimOrWait makes a segment this writer's victim, until release. If other writers are in the way, it waits for one of
// them instead and returns false: much may have changed by then, so the caller must choose again.
func (a *tableAccess) claimOrWait(t *segmentTable, id segmentID, c claim) (victim, bool) {
	v, s := victim{segment: &t.segments[id]}, a.sharing
	if a.alone {
		return v, true
	}
	store, quota := t.room(v.owner)
	if v.users > 0 || s.reclaims > 0 && (int64(s.reclaims) >= t.maxReclaims || s.promised+c.promised > min(store, quota)) {
		a.awaitOthers()
		return victim{}, false
	}
	a.claim = c
	s.count(c, 1)
	v.reclaiming = true
	a.use(v.segment)
	if incoming := Loc(v.incoming.Load()); incoming != 0 {
		v.before = t.segmentOf(incoming)
		a.use(v.before)
	}
	return v, true
}

// release ends a claim. It is not deferred: if the call is abandoned, the repair does this.
func (a *tableAccess) release(v victim) {
	if a.alone {
		return
	}
	a.sharing.count(a.claim, -1)
	a.claim, v.reclaiming = claim{}, false
	a.endUse(v.segment)
	if v.before != nil {
		a.endUse(v.before)
	}
}

// count adds a claim to the counts, or with a sign of -1 takes it off.
func (s *sharing) count(c claim, sign int32) {
	s.reclaims += sign
	if c.tidying {
		s.tidying += sign
	}
	s.promised += int64(sign) * c.promised
	s.expected += int64(sign) * c.expected
}

// reset forgets every writer, for a repair.
func (s *sharing) reset() {
	s.tableLock.Reset()
	s.waiting, s.reclaims, s.tidying, s.promised, s.expected = 0, 0, 0, 0, 0
}
