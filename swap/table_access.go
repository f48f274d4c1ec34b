package swap

import (
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/peers"
)

// Several writers can swap out at once. They share the table of segments under one lock, which each holds while it
// decides and lets go of for all that takes time for each record: reading, copying, writing, and calling the RecordIndex.
// Meanwhile it is a user of the segments concerned, which keeps them from being reused, and their rows and space from being given up.
//
// That covers a disk that is merely full. For anything rarer a writer waits until it is alone: a small quota, a file that
// has gone, a file system that is short of room, or finding no room at all. It then runs the same code without
// unlocking, and with no other writer to allow for. So do all the methods that need the eviction lock.

// sharing is what the writers know of each other. It is in the region, and the table lock guards it.
type sharing struct {
	tableLock lock.Mutex
	progress  lock.Event // a writer has stopped using a segment
	waiting   int32      // for that
	claims
}

// claims adds up the segments that are being reclaimed.
type claims struct {
	reclaims         int32
	tidying          int32 // those of them that lose no live record: compactions and sweeps
	promised         int64 // bytes of room, for the copies that they have yet to place
	promisedOfQuotas int64 // the part of that which is for owners that have one
	expected         int64 // bytes that they will free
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
	using   []segmentID // for the claim: its victim, and those that the victim's records run into
}

// claim is a writer's part in the claims.
type claim struct {
	tidying, ofQuota   bool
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

// beginAppend keeps a segment from becoming a victim until endAppend.
// A durable store notes that even for a writer that is alone, since after a death those are the records that may lack marks.
func (a *tableAccess) beginAppend(t *segmentTable, id segmentID) {
	if !a.alone || t.env.opts.Durable {
		t.segments[id].appenders++
	}
	if !a.alone {
		t.segments[id].users++
	}
}

func (a *tableAccess) endAppend(t *segmentTable, id segmentID) {
	if !a.alone || t.env.opts.Durable {
		t.segments[id].appenders--
	}
	if !a.alone {
		a.endUse(t, id)
	}
}

func (a *tableAccess) endUse(t *segmentTable, id segmentID) {
	t.segments[id].users--
	t.uncountIfFree(id)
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

// othersTidying reports whether another writer is making room at no live record's cost.
func (a *tableAccess) othersTidying() bool { return !a.alone && a.sharing.tidying > 0 }

// othersWillFree returns the bytes that other writers are about to free, for a writer that has no claim.
func (a *tableAccess) othersWillFree() int64 {
	if a.alone {
		return 0
	}
	return a.sharing.expected
}

// unpromisedRoom is segmentTable.room, less what other writers have been promised. All quotas count as one in that.
func (a *tableAccess) unpromisedRoom(t *segmentTable, owner Owner) (store, quota int64) {
	store, quota = t.room(owner)
	if a.alone {
		return store, quota
	}
	others := a.sharing.claims
	others.add(a.claim, -1)
	return store - others.promised, quota - others.promisedOfQuotas
}

// notePlaced counts copies against what this writer was promised.
func (a *tableAccess) notePlaced(size int64) {
	if !a.alone {
		a.sharing.add(a.claim, -1)
		a.claim.promised = max(a.claim.promised-size, 0)
		a.sharing.add(a.claim, 1)
	}
}

// claimOrWait makes a segment this writer's victim, until release. If other writers are in the way, it waits for one of
// them instead and returns false: much may have changed by then, so the caller must choose again.
func (a *tableAccess) claimOrWait(t *segmentTable, id segmentID, c claim) bool {
	if a.alone {
		return true
	}
	g, s := &t.segments[id], a.sharing
	store, quota := a.unpromisedRoom(t, g.owner)
	if g.appenders > 0 || g.flags&reclaiming != 0 || s.reclaims > 0 && (int64(s.reclaims) >= t.maxReclaims || c.promised > min(store, quota)) {
		a.awaitOthers()
		return false
	}
	c.ofQuota = t.quota(g.owner) != 0
	a.claim = c
	s.add(c, 1)
	g.flags |= reclaiming
	// A record that has been moved must stay whole where it was until its copy is marked.
	a.using = append(a.using[:0], id)
	for _, loc := range [...]Loc{Loc(g.incoming.Load()), Loc(g.outgoing.Load())} {
		for other := range t.parts(loc) {
			if other != id {
				a.using = append(a.using, other)
			}
		}
	}
	for _, id := range a.using {
		t.segments[id].users++
	}
	return true
}

// release ends a claim. It is not deferred: if the call is abandoned, the repair does this.
func (a *tableAccess) release(t *segmentTable) {
	if a.alone {
		return
	}
	a.sharing.add(a.claim, -1)
	a.claim = claim{}
	t.segments[a.using[0]].flags &^= reclaiming
	for _, id := range a.using {
		a.endUse(t, id)
	}
}

// add adds a claim to the counts, or with a sign of -1 takes it off.
func (s *claims) add(c claim, sign int32) {
	s.reclaims += sign
	if c.tidying {
		s.tidying += sign
	}
	if c.ofQuota {
		s.promisedOfQuotas += int64(sign) * c.promised
	}
	s.promised += int64(sign) * c.promised
	s.expected += int64(sign) * c.expected
}

// reset forgets every writer, for a repair.
func (s *sharing) reset() {
	s.tableLock.Reset()
	s.waiting, s.claims = 0, claims{}
}
