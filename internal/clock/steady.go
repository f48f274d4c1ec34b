package clock

import (
	"sync"
	"sync/atomic"
	"time"
)

// Source reads the wall clock, and with it a monotonic one.
type Source func() (wall Time, monotonic time.Duration)

// System returns the real Source.
func System() Source {
	start := time.Now()
	return func() (Time, time.Duration) {
		now := time.Now()
		return Time(now.UnixNano()), now.Sub(start)
	}
}

// tolerance is how far the two clocks of a Source may drift apart before that counts as a jump.
const tolerance = Time(10 * time.Millisecond)

// Steady is the wall clock plus a skew, which grows by each jump back. So no jump prolongs a TTL,
// and time asleep or switched off still counts. The skew is in a region, for all processes to share.
type Steady struct {
	source Source
	skew   *atomic.Int64
	gap    atomic.Int64 // wall less monotonic, since the last jump

	mu       sync.Mutex // held to follow a jump
	lastSkew Time
}

// NewSteady returns a Steady that keeps its skew in the given word.
func NewSteady(source Source, skew *atomic.Int64) *Steady {
	c := &Steady{source: source, skew: skew, lastSkew: Time(skew.Load())}
	wall, monotonic := source()
	c.gap.Store(int64(wall - Time(monotonic)))
	return c
}

// Now is a Clock.
func (c *Steady) Now() Time {
	wall, monotonic := c.source()
	if jump := wall - Time(monotonic) - Time(c.gap.Load()); jump > tolerance || jump < -tolerance {
		wall = c.follow()
	}
	return wall + Time(c.skew.Load())
}

// follow reads the clocks again, since a thread that was stopped between the two sees a jump too.
func (c *Steady) follow() Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	wall, monotonic := c.source()
	gap := wall - Time(monotonic)
	c.raise(c.lastSkew + Time(c.gap.Load()) - gap)
	c.gap.Store(int64(gap))
	return wall
}

// raise takes the greater, so that a jump which several processes see counts once.
func (c *Steady) raise(skew Time) {
	for {
		old := c.skew.Load()
		if c.lastSkew = max(Time(old), skew); c.skew.CompareAndSwap(old, int64(c.lastSkew)) {
			return
		}
	}
}

// Reading is what a Steady needs to go on after a restart.
type Reading struct{ Time, Skew Time }

// Read returns the present Reading.
func (c *Steady) Read() Reading { return Reading{c.Now(), Time(c.skew.Load())} }

// Resume makes the time no earlier than it was at r, plus what the wall clock has gained since.
func (c *Steady) Resume(r Reading) {
	wall := c.follow()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.raise(max(r.Skew, r.Time-wall))
}
