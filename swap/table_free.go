package swap

import (
	"slices"
	"sync/atomic"
	"time"
)

// A segment becomes free without the table lock, when its last record does. A small table finds that out by counting
// again, and a large one from a ring of the segments that have lately become free.

// freedRing is that ring. It is in the region. A report can be lost, which only leaves its segment counted as in use
// until the next recount.
type freedRing struct {
	reported atomic.Uint64
	ids      [256]atomic.Uint32
	seen     uint64 // how many reports have been taken in; guarded by the table lock
}

// isSmall reports whether the whole table is gone through for each choice. One without a ring always is.
func (t *segmentTable) isSmall() bool { return t.opened() <= t.smallLen || t.freed == nil }

// subtractLive takes n off a segment's count, and reports it if that frees it.
func (t *segmentTable) subtractLive(id segmentID, n int64) {
	if t.segments[id].live.Add(-n) == 0 {
		t.reportFree(id)
	}
}

func (t *segmentTable) reportFree(id segmentID) {
	if r := t.freed; r != nil {
		r.ids[(r.reported.Add(1)-1)%uint64(len(r.ids))].Store(uint32(id))
	}
}

// catchUp takes the segments that have become free off the counts of what is used.
func (t *segmentTable) catchUp() {
	r := t.freed
	if t.isSmall() || r.reported.Load()-r.seen > uint64(len(r.ids)) {
		t.recount()
		return
	}
	for end := r.reported.Load(); r.seen < end; r.seen++ {
		t.uncountIfFree(segmentID(r.ids[r.seen%uint64(len(r.ids))].Load()))
	}
}

func (t *segmentTable) uncountIfFree(id segmentID) {
	if g := &t.segments[id]; t.freed != nil && g.flags&counted != 0 && g.reusable() {
		g.flags &^= counted
		t.state.segmentsInUse--
		t.addUsed(g.owner, -g.used())
		t.noteFree(id)
	}
}

// noteFree remembers a segment for pickFree.
func (t *segmentTable) noteFree(id segmentID) {
	if !t.isSmall() && len(t.knownFree) <= int(t.opened())/64 {
		t.knownFree = append(t.knownFree, id)
	}
}

// recount works out what is used. Writes add to those counts, but frees, which hold
// no table lock, do not take from them. So in between they err on the safe side.
func (t *segmentTable) recount() {
	if t.freed != nil {
		t.freed.seen = t.freed.reported.Load()
	}
	t.state.used, t.state.segmentsInUse, t.keptLive = 0, 0, 0
	t.recounted = time.Now()
	for i := range t.accounts {
		t.accounts[i].used = 0
	}
	for id := range t.opened() {
		g := &t.segments[id]
		g.flags &^= counted
		if g.reusable() {
			continue
		}
		g.flags |= counted
		t.state.segmentsInUse++
		t.addUsed(g.owner, g.used())
		if t.kept(g) {
			t.keptLive += g.liveBytes()
		}
	}
}

// pickFree returns a free segment: the lowest, so that files grow only when they must, or in a large table one that is
// known to be free. If it can, it passes over those that would first need a hole punched in some file.
func (t *segmentTable) pickFree(owner Owner) (id segmentID) {
	if id, ok := t.pickKnownFree(); ok {
		return id
	}
	for i := range t.usableSegments() {
		g := &t.segments[i]
		if g.reusable() && (g.allocated() == 0 || g.allocOwner == owner && g.allocStart == 0) {
			return i
		}
	}
	for !t.segments[id].reusable() {
		id++
	}
	return id
}

func (t *segmentTable) pickKnownFree() (segmentID, bool) {
	if t.isSmall() || t.segmentLimit != 0 {
		return 0, false
	}
	t.catchUp()
	if len(t.knownFree) == 0 && t.state.segmentsInUse < int64(t.opened()) {
		t.listFree()
	}
	for n := len(t.knownFree); n > 0; n-- {
		id := t.knownFree[n-1]
		t.knownFree = t.knownFree[:n-1]
		if t.segments[id].reusable() { // another process may have taken it
			return id, true
		}
	}
	return t.opened(), t.state.segmentsInUse >= int64(t.opened()) && int(t.opened()) < len(t.segments)
}

// listFree fills knownFree with the lowest free segments.
func (t *segmentTable) listFree() {
	for id := range t.opened() {
		if t.segments[id].reusable() {
			t.noteFree(id)
		}
	}
	slices.Reverse(t.knownFree)
}
