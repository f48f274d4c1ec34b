package peers

import (
	"time"

	"github.com/swapcache/swapcache/internal/region"
)

// pollInterval is the least time between two searches for dead processes, by all the processes together. A search
// makes a system call for each of the others, so the interval trades that cost against how soon a death is noticed.
const pollInterval = 20 * time.Millisecond

// abandon is the panic value that unwinds an abandoned call. RunWithRetry always recovers it.
type abandon struct{}

// RunWithRetry runs fn with this process counted as busy. If a repair or a pause is under way, it first waits for
// that.
//
// If fn is abandoned, RunWithRetry makes or waits for the repair, and then runs fn again. The repair has taken back
// every lock, pin and unpublished block that fn had, so the only thing that fn may carry over from one run to the
// next is whether it has already taken effect.
//
// Calls must not nest: the inner one would wait for a repair that is waiting for the outer one.
func (g *Group) RunWithRetry(fn func() error) (err error) {
	if g == nil {
		return fn()
	}
	for !g.runOnce(fn, &err) {
		if err := g.withAdminLock(g.repairIfBroken); err != nil {
			return err
		}
	}
	return err
}

// runOnce runs fn and stores its error in result. It returns false if fn was not let in, or was abandoned.
func (g *Group) runOnce(fn func() error, result *error) (finished bool) {
	shard, ok := g.Enter()
	if !ok {
		return false
	}
	defer func() {
		if finished {
			shard.Leave()
			return
		}
		// Whether fn was abandoned or had a real panic, it may have left a change half made.
		r := recover()
		if r != (abandon{}) && g.unpin != nil {
			g.hdr.state.Or(broken | torn)
		}
		g.hdr.state.Or(broken)
		shard.Leave()
		if r != nil && r != (abandon{}) {
			panic(r)
		}
	}()
	*result = fn()
	return true
}

// shard returns the counter that the calling goroutine should use.
func (g *Group) shard() *Shard { return &g.ownShards[region.Shard()&(len(g.ownShards)-1)] }

// Enter counts this process as busy, unless a repair or a pause is keeping calls out. After true, the caller must
// Leave the shard. Unlike RunWithRetry it neither waits nor retries, so it suits optional work that cannot be
// abandoned.
func (g *Group) Enter() (*Shard, bool) {
	if g == nil {
		return nil, true
	}
	// Check before incrementing, so that quiesce is not held up by a stream of calls that are only being turned away.
	if g.hdr.state.Load() != 0 {
		return nil, false
	}
	shard := g.shard()
	shard.count.Add(oneCall)
	// Check again. A repairer sets the state and then reads the counts, and this does the
	// reverse, so at least one of the two sees the other.
	if g.hdr.state.Load() != 0 {
		shard.Leave()
		return nil, false
	}
	return shard, true
}

// StayBusy keeps this process counted as busy after the current call has returned, until the caller Leaves the shard.
// It is for a disk call that has timed out, and may still use its buffer in the region. Unlike Enter, it is never
// refused.
func (g *Group) StayBusy() *Shard {
	if g == nil || g.self == 0 {
		return nil
	}
	shard := g.shard()
	shard.count.Add(oneCall)
	return shard
}

// Leave ends what Enter or StayBusy began. It does nothing for a nil Shard.
func (s *Shard) Leave() {
	if s != nil {
		s.count.Add(-oneCall)
	}
}

// PollOrAbandon looks for dead processes, unless some process has just done so. If the region needs a repair, it
// abandons the call and does not return. Code inside RunWithRetry calls it while it waits or when it is short of
// space, because a dead process may hold what it needs.
func (g *Group) PollOrAbandon() {
	if g == nil || g.exclusive.Load() {
		return
	}
	now, last := time.Now().UnixNano(), g.hdr.polled.Load()
	if time.Duration(now-last).Abs() >= pollInterval { // Abs, because the wall clock can go back
		if g.hdr.polled.CompareAndSwap(last, now) { // of several callers, only one searches
			g.detectDeaths(g.unpin == nil)
		}
	}
	g.AbandonIfBroken()
}

// AbandonIfBroken abandons the call if the region is already marked broken. Unlike PollOrAbandon, it makes no system
// call. Neither abandons the code that a repair or a pause runs.
func (g *Group) AbandonIfBroken() {
	if g != nil && g.hdr.state.Load()&broken != 0 && !g.exclusive.Load() {
		panic(abandon{})
	}
}

// detectDeaths marks the region broken if a process has died while it was busy, or with holders set, while it held a reference.
func (g *Group) detectDeaths(holders bool) {
	for id := range g.dead {
		if g.busy(id) || holders && g.busyOrHolding(id) {
			g.hdr.state.Or(broken)
			return
		}
	}
}
