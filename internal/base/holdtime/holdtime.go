// Package holdtime adds up how long the locks that cover a whole store are held. That time does not shrink with more
// cores, so its share of all the work says how many cores a store can use. It is off unless a benchmark turns it on.
package holdtime

import (
	"sync/atomic"
	"time"
)

// Lock names a lock of which a store has one.
type Lock uint8

// The locks. The zero Lock is not timed.
const (
	Eviction    Lock = iota + 1 // all of the heap's eviction locks at once, or its only one
	DiskTable                   // the table of segments
	Superblocks                 // the bitmap of free superblocks
	IndexResize                 // the making and rebuilding of tablets
	LiveBitmap                  // not a lock, but the one goroutine that writes the live bitmap
	locks
)

var (
	enabled atomic.Bool
	totals  [locks]atomic.Int64
	epoch   = time.Now()
)

// Enable turns the timing on, for all the stores in the process.
func Enable() { enabled.Store(true) }

// Total returns for how long l has been held since then. That includes any wait for I/O or for a processor.
func (l Lock) Total() time.Duration { return time.Duration(totals[l].Load()) }

// Hold is one holding of a lock.
type Hold struct {
	lock  Lock
	since time.Duration
}

// Begin is for just after l has been taken.
func (l Lock) Begin() Hold {
	if l == 0 || !enabled.Load() {
		return Hold{}
	}
	return Hold{l, time.Since(epoch)}
}

// End is for just before the lock is released.
func (h Hold) End() {
	if h.lock != 0 {
		totals[h.lock].Add(int64(time.Since(epoch) - h.since))
	}
}
