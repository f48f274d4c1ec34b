package peers

import (
	"fmt"
	"math"
	"time"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/shm"
)

// withAdminLock runs fn with the admin lock held, which keeps out every other repair, pause and join.
func (g *Group) withAdminLock(fn func()) (err error) {
	g.adminMu.Lock()
	defer g.adminMu.Unlock()
	if err := g.file.Lock(shm.Admin); err != nil {
		return fmt.Errorf("lock %s: %w", g.file.Path(), err)
	}
	defer func() { err = g.file.Unlock(shm.Admin) }()
	fn()
	return nil
}

// repairIfBroken repairs the region if it still needs that, and lets calls in again. The caller holds the admin lock.
// Of the callers that queue for that lock after a death, the first makes the repair and the rest find nothing to do.
func (g *Group) repairIfBroken() {
	// Pause clears this bit before it releases the admin lock, so if it is set now, a process died in its Pause.
	if g.hdr.state.Load()&paused != 0 {
		g.detectDeaths(g.unpin == nil)
	}
	if g.hdr.state.Load()&broken != 0 {
		g.quiesce(forever)
		g.rebuild()
	}
	g.hdr.state.And(^uint32(paused))
}

// Pause runs fn while no call is in flight in any process. It keeps new calls out, waits for those in flight to
// finish, and repairs the region first if a process has died. Lock-free readers carry on. It must not be called
// inside RunWithRetry, where it would wait for itself.
func (g *Group) Pause(fn func()) error {
	if g == nil {
		fn()
		return nil
	}
	return g.withAdminLock(func() { g.pause(forever, true, fn) })
}

// TryPause is Pause that gives up if the calls in flight take longer than limit, and reports whether it ran fn.
func (g *Group) TryPause(limit time.Duration, fn func()) (ran bool) {
	_ = g.withAdminLock(func() { ran = g.pause(limit, false, fn) }) // the next call will meet the error too
	return ran
}

// pause needs the admin lock. With holders set, it also drops the references of the dead.
func (g *Group) pause(limit time.Duration, holders bool, fn func()) bool {
	g.hdr.state.Or(paused)
	defer g.hdr.state.And(^uint32(paused))
	if quiet := g.quiesce(limit); !quiet {
		return false
	}
	g.detectDeaths(holders)
	if g.hdr.state.Load()&broken != 0 {
		g.rebuild()
	}
	// Count as busy: fn may take locks, so a death inside it must lead to a repair.
	shard := g.shard()
	shard.count.Add(oneCall)
	defer shard.Leave()
	g.exclusive.Store(true)
	defer g.exclusive.Store(false)
	fn()
	return true
}

const forever time.Duration = math.MaxInt64

// quiesce waits until no living process is busy, and reports whether that came within the limit. The paused or the
// broken bit must be set, to keep new calls out. It polls with exponential back-off, since most calls end in
// microseconds but one may be waiting for the disk.
func (g *Group) quiesce(limit time.Duration) bool {
	start := time.Now()
	for i := range g.hdr.slots {
		for wait := 50 * time.Microsecond; ; wait = min(2*wait, 2*time.Millisecond) {
			id := ID(g.hdr.slots[i].id.Load())
			if id == 0 || !g.busy(id) || g.lockDropped(id) {
				break
			}
			if time.Since(start) > limit {
				return false
			}
			time.Sleep(wait)
		}
	}
	return true
}

// SetTorn says that primary state is being rewritten, or no longer is. If the process dies in between, Torn tells the
// repair that it cannot go by that state. A repair's end clears it. It is for a repair or a pause.
func (g *Group) SetTorn(on bool) {
	if on {
		g.hdr.state.Or(torn)
	} else {
		g.hdr.state.And(^uint32(torn))
	}
}

// Torn reports whether SetTorn was left on, or a call has ended in a panic of its own, which can leave anything undone.
func (g *Group) Torn() bool { return g.hdr.state.Load()&torn != 0 }

// rebuild is the repair itself. The caller holds the admin lock, and has quiesced the region.
//
// The dead processes' slots and the broken bit are cleared last, so if this process dies on the way, the next one
// finds the same work to do.
func (g *Group) rebuild() {
	g.exclusive.Store(true)
	defer g.exclusive.Store(false)
	var dead [Max]ID
	for id := range g.dead {
		dead[id.Slot()] = id
	}
	// Drop the dead processes' references first, so that g.repair keeps only the blocks that living ones hold.
	for i := range g.references {
		if r := &g.references[i]; r.word.Load() != 0 && dead[r.slot()] != 0 {
			r.word.Store(0)
		}
	}
	g.repair()
	crash.RepairRebuilt.Pass()
	for _, id := range dead {
		if id != 0 {
			g.freeSlot(id)
		}
	}
	g.hdr.repairs.Add(1)
	g.hdr.state.And(^uint32(broken | torn))
}
