package swap

// queue is one of the two logs that a cache's records are appended to. reclaim_evict.go says what they are for.
// A segment is in one of them from when it is opened.
type queue uint8

const (
	probation queue = iota
	mainQueue
)

// hasQueues reports whether an owner uses both queues. Kept records are never evicted,
// and a quota of only a few segments has no room for two that are partly filled.
func (t *segmentTable) hasQueues(owner Owner) bool {
	return !t.accounts[owner].terms.Kept && !t.hasSmallQuota(owner)
}

// switchTail makes sure that if owner has an open segment, it is in q. An owner has only one segment
// open, so the other queue's last segment is parked: it is closed, and opened again when its turn comes.
func (t *segmentTable) switchTail(owner Owner, q queue) {
	a := &t.accounts[owner]
	tail, hasTail := t.tail(owner)
	if !t.hasQueues(owner) || hasTail && t.segments[tail].queue == q {
		return
	}
	parked := a.parked
	if hasTail {
		t.closeSegment(tail)
		a.parked = tail + 1
	}
	if parked != 0 {
		t.reopen(parked-1, owner, q)
	}
}

// reopen makes a parked segment owner's tail again, unless it has been freed or used for something else meanwhile.
func (t *segmentTable) reopen(id segmentID, owner Owner, q queue) {
	g, a := &t.segments[id], &t.accounts[owner]
	if g.owner != owner || g.queue != q || g.written >= t.segmentSize() {
		return
	}
	if inUse := g.pin(); !inUse { // the pin is the count that an open segment has
		return
	}
	g.open, a.tail = true, id+1
	if a.parked == id+1 {
		a.parked = 0
	}
}

// parkUnfinished follows a restart, which opens each owner's newest segment again. It parks the newest of the
// others that is partly filled, or every short run would leave one behind, and they would use up the table.
func (t *segmentTable) parkUnfinished() {
	for id, g := range t.inUse {
		a := &t.accounts[g.owner]
		tail, hasTail := t.tail(g.owner)
		unfinished := !g.open && g.cut == 0 && g.written < t.segmentSize() && t.hasQueues(g.owner)
		otherQueue := !hasTail || t.segments[tail].queue != g.queue
		if unfinished && otherQueue && (a.parked == 0 || t.segments[a.parked-1].generation() < g.generation()) {
			a.parked = id + 1
		}
	}
}
