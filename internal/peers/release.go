package peers

import "github.com/swapcache/swapcache/internal/region"

// ReleaseWith makes a death that leaves only references stop no one. Instead of a repair, ReleaseDead calls unpin for each.
// leaky reports whether a repair has left memory that is yet to be collected.
// Call it before Join. All the processes must do so, or none.
func (g *Group) ReleaseWith(unpin func(region.Offset), leaky func() bool) {
	g.unpin, g.leaky = unpin, leaky
}

// AbandonIfLeaky is for a call that can get no memory. If a repair has left some to be collected, it asks for a full repair
// and abandons the call, since the collector needs a moment with no call in flight, which such waits would deny it.
func (g *Group) AbandonIfLeaky() {
	if g != nil && g.leaky != nil && g.leaky() && !g.exclusive.Load() {
		g.hdr.state.Or(broken | torn)
		g.AbandonIfBroken()
	}
}

// HasDeadHolders reports whether ReleaseDead has work to do. It makes a system call for each process that holds references.
func (g *Group) HasDeadHolders() bool {
	if g == nil || g.unpin == nil {
		return false
	}
	for i := range g.hdr.slots {
		if g.isDeadHolder(ID(g.hdr.slots[i].id.Load())) {
			return true
		}
	}
	return false
}

func (g *Group) isDeadHolder(id ID) bool {
	return id != 0 && g.busyOrHolding(id) && g.lockDropped(id) && !g.busy(id)
}

// ReleaseDead drops the references of the processes that have died idle, and reports whether there were any.
// Call it inside RunWithRetry, with none of the locks that unpin takes.
func (g *Group) ReleaseDead() (released bool) {
	if g == nil || g.unpin == nil {
		return false
	}
	g.releasing.Lock()
	defer g.releasing.Unlock()
	for i := range g.hdr.slots {
		if id := ID(g.hdr.slots[i].id.Load()); g.isDeadHolder(id) {
			g.release(id)
			released = true
		}
	}
	return released
}

// release takes the dead process's lock meanwhile. That keeps out others who would do the same, and
// keeps a newcomer from the slot, whose references could not be told from the dead one's.
func (g *Group) release(id ID) {
	if locked, _ := g.file.TryLock(id.lockByte()); !locked {
		return
	}
	defer func() { _ = g.file.Unlock(id.lockByte()) }() // it fails only for a file that is closed
	slot := &g.hdr.slots[id.Slot()]
	if ID(slot.id.Load()) != id {
		return
	}
	for i := range g.references {
		if r := &g.references[i]; r.word.Load() != 0 && r.slot() == id.Slot() {
			g.unpin(region.Offset(r.word.Swap(0) >> 8))
		}
	}
	g.freeSlot(id)
	g.hdr.repairs.Add(1)
}

// freeSlot lets a dead process's slot go to another.
func (g *Group) freeSlot(id ID) {
	shards := g.shardsOf(id)
	for i := range shards {
		shards[i].count.Store(0)
	}
	g.hdr.slots[id.Slot()].id.Store(0)
}
