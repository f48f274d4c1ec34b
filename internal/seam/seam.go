// Package seam gathers the module's seams: the interfaces to memory, files and the clock, which tests can replace.
package seam

import (
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/clock"
)

// Set is one of each seam. A field left zero means the real thing.
type Set struct {
	Memory vm.Calls
	FS     vfs.FS
	Clock  clock.Source
	// LostHashBits are cleared in every key's hash, to force collisions. It is not
	// a function because a key passed to one would escape to the heap.
	LostHashBits uint64
	// TrustLostHashBits lets a write take a hash for its key even so. Without it, a store that
	// has lost bits knows that its hashes are too short for that, and compares keys.
	TrustLostHashBits bool
	// Evictors is how many callers may make room at once, so that a small store can have several.
	Evictors int
	// SmallTable is the most segments for which the disk's whole table is searched each time, so that a small disk can count as large.
	SmallTable int
}

// Filled returns s with the real thing in each field left zero.
func (s Set) Filled() Set {
	if s.Memory == nil {
		s.Memory = vm.System{}
	}
	if s.FS == nil {
		s.FS = vfs.System{}
	}
	if s.Clock == nil {
		s.Clock = clock.System()
	}
	return s
}
