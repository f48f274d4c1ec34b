// Package testkit has what the module's tests share: seeds, a clock, values that
// can be verified, and child processes.
package testkit

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"sync/atomic"
	"testing/iotest"
	"time"

	"github.com/swapcache/swapcache/internal/base/build"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

// Sizes.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
)

var soak = flag.Int("soak", 1, "run randomized tests this many times longer")

// Steps scales the length of a randomized test by -soak, and down for the race detector.
func Steps(n int) int {
	if build.Race {
		n /= 5
	}
	return n * *soak
}

// Clock is a clock that moves only when told to.
type Clock struct{ elapsed, jumped atomic.Int64 }

// Monotonic implements clock.Source.
func (c *Clock) Monotonic() time.Duration { return time.Duration(c.Now()) }

// Both implements clock.Source.
func (c *Clock) Both() (clock.Time, time.Duration) {
	now := c.Now()
	return now + clock.Time(c.jumped.Load()), time.Duration(now)
}

// Now returns the true time, whatever the wall clock says.
func (c *Clock) Now() clock.Time { return clock.Time(1e18 + c.elapsed.Load()) }

// Advance lets time pass.
func (c *Clock) Advance(d time.Duration) { c.elapsed.Add(int64(d)) }

// Jump sets the wall clock forward or back, and lets enough time pass for that to be noticed.
func (c *Clock) Jump(d time.Duration) {
	c.jumped.Add(int64(d))
	c.Advance(clock.Lag)
}

// Key returns a new copy of key number i.
func Key(i int) []byte { return workload.Key(make([]byte, workload.KeyLen), i) }

// Value returns size new bytes that depend on id throughout.
func Value(id, size int) []byte { return Fill(make([]byte, size), id) }

// Fill is Value into b.
func Fill(b []byte, id int) []byte { return workload.Fill(b, uint64(id)) }

// FillMixed is Fill for tests of compression. The value of an even id does not shrink. That of an odd one shrinks to
// about half, except for every third stretch of 32 KiB, so a large object has chunks of both sorts.
func FillMixed(b []byte, id int) []byte {
	const half, stretch = 64, 32 * KiB
	Fill(b, id)
	for at := 0; id%2 != 0 && at+half < len(b); at += 2 * half {
		if at/stretch%3 != 2 {
			copy(b[at+half:], b[at:at+half])
		}
	}
	return b
}

// IsMixed reports whether b is what FillMixed gives for id.
func IsMixed(b []byte, id int) bool { return bytes.Equal(b, FillMixed(make([]byte, len(b)), id)) }

// Stream returns a reader of value that does not tell its length.
func Stream(value []byte) io.Reader { return struct{ io.Reader }{bytes.NewReader(value)} }

// ErrBrokenStream is how a BrokenStream ends.
var ErrBrokenStream = errors.New("the stream broke")

// BrokenStream returns a reader that gives start, and then fails.
func BrokenStream(start []byte) io.Reader {
	return io.MultiReader(bytes.NewReader(start), iotest.ErrReader(ErrBrokenStream))
}
