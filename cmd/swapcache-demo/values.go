package main

import (
	"bytes"

	"github.com/swapcache/swapcache/internal/sim/workload"
)

// values makes and checks the demo's values. They are random, or for -compress, a random third that is repeated.
type values struct{ Repeating bool }

func (v values) randomLen(size int) int {
	if v.Repeating {
		return min(max(size/3, 8), size)
	}
	return size
}

// fill fills b with bytes that depend on id, and returns it.
func (v values) fill(b []byte, id uint64) []byte {
	random := workload.Fill(b[:v.randomLen(len(b))], id)
	for rest := b[len(random):]; len(rest) > 0; {
		rest = rest[copy(rest, random):]
	}
	return b
}

// verify reports whether b is what fill would make of id.
func (v values) verify(b []byte, id uint64) bool {
	n := v.randomLen(len(b))
	return workload.Verify(b[:n], id) && bytes.Equal(b[n:], b[:len(b)-n])
}

func (c config) values() values { return values{Repeating: c.compress} }
