package clock

import (
	"sync"
	"sync/atomic"
	"time"
)

// Source is the system's clocks.
type Source interface {
	Monotonic() time.Duration
	// Both reads the wall clock too, which costs as much again.
	Both() (wall Time, monotonic time.Duration)
}

// System returns the real Source.
func System() Source { return system{time.Now()} }

type system struct{ start time.Time }

func (s system) Monotonic() time.Duration { return time.Since(s.start) }

func (s system) Both() (Time, time.Duration) {
	now := time.Now()
	return Time(now.UnixNano()), now.Sub(s.start)
}

const (
	// Lag is how long a jump of the wall clock, or a sleep of the machine, can go unnoticed.
	Lag = time.Millisecond
	// tolerance is how far the two clocks may seem to move apart without a jump.
	tolerance = Time(time.Millisecond)
)

// Steady is a clock that follows the wall clock forward, but not back. It is the wall clock plus a skew, which grows
// by the size of each jump back. So no jump prolongs a TTL, and time that the machine spends asleep or off still
// counts.
//
// Now usually reads only the monotonic clock, which is cheaper, and compares it with the wall clock once every Lag.
type Steady struct {
	source Source
	base   atomic.Int64 // what Now adds to the monotonic clock
	until  atomic.Int64 // the monotonic time at which to read the wall clock again

	mu       sync.Mutex // guards the rest
	shared   *State
	joined   bool
	lastSkew Time
	gap      Time // the wall clock minus the monotonic clock, as of the last jump
}

// State is what the Steadys of all processes share. It lies in a region.
type State struct {
	skew   atomic.Int64
	latest atomic.Int64 // a recent Now, by which a process that joins can detect a jump back that no other has seen
}

// NewSteady returns a Steady that goes on from shared.
func NewSteady(source Source, shared *State) *Steady {
	c := &Steady{source: source, shared: shared, lastSkew: Time(shared.skew.Load())}
	c.gap, _ = c.readGap()
	c.Resume(Reading{Time: Time(shared.latest.Load()) - tolerance})
	return c
}

// Join lets c record the time in the shared State from now on. Until then it does not, because an Open that is
// refused must leave the shared file as it was.
func (c *Steady) Join() {
	c.mu.Lock()
	c.joined = true
	c.mu.Unlock()
	c.resync(0)
}

// Now is a Clock.
func (c *Steady) Now() Time {
	monotonic := c.source.Monotonic()
	if int64(monotonic) >= c.until.Load() {
		c.resync(0)
	}
	return Time(c.base.Load()) + Time(monotonic)
}

// readGap returns the wall clock minus the monotonic clock, and the monotonic time. It tries again if the reading was
// slow, because a delay between reading the two clocks would look like a jump.
func (c *Steady) readGap() (Time, time.Duration) {
	for {
		before := c.source.Monotonic()
		wall, monotonic := c.source.Both()
		if Time(monotonic-before) < tolerance/4 {
			return wall - Time(monotonic), monotonic
		}
	}
}

// resync catches up with the wall clock and with the other processes' skew, and raises the skew to least if it is
// lower.
func (c *Steady) resync(least Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	gap, monotonic := c.readGap()
	if back := c.gap - gap; back > tolerance || back < -tolerance {
		least = max(least, c.lastSkew+back)
		c.gap = gap
	}
	// Raise the shared skew rather than add to it, so that a jump which several processes see counts once.
	for {
		old := c.shared.skew.Load()
		c.lastSkew = max(Time(old), least)
		if c.lastSkew == Time(old) {
			break
		}
		if c.shared.skew.CompareAndSwap(old, int64(c.lastSkew)) {
			break
		}
	}
	c.base.Store(int64(c.gap + c.lastSkew))
	if c.joined {
		c.shared.latest.Store(c.base.Load() + int64(monotonic))
	}
	c.until.Store(int64(monotonic + Lag))
}

// Reading is what a Steady needs to go on after a restart.
type Reading struct{ Time, Skew Time }

// Read returns the present Reading.
func (c *Steady) Read() Reading { return Reading{c.Now(), Time(c.shared.skew.Load())} }

// Wall returns what the wall clock will show at t, unless it jumps before then.
func (c *Steady) Wall(t Time) time.Time { return time.Unix(0, int64(t)-c.shared.skew.Load()) }

// Resume makes the time no earlier than it was at r, plus what the wall clock has gained since.
func (c *Steady) Resume(r Reading) {
	wall, _ := c.source.Both()
	c.resync(max(r.Skew, r.Time-wall))
}
