package offline

import (
	"math"

	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

const (
	leastMemory = 4 << 20
	// memoryPerKind and memoryPerEntry are a little over what each needs, given that the index may have only 75% of the memory.
	memoryPerKind  = 16 << 10
	memoryPerEntry = 26
)

// memoriesFor returns the values of Memory to try a set with, since its files do not say which it had.
//
// If there is a saved index, the first is just enough for that: a store with more memory than the one that saved it
// may want longer hashes, and so read all the records. The last is enough for a disk full of the smallest records.
// That costs little, because only the pages that are touched take RAM.
func memoriesFor(set *fileset.Set, disk int64, limits vm.Limits) (memories []int64) {
	if set.Index != nil && set.Manifest.Trust == format.Sealed {
		kinds := int64(0)
		for owner := range set.Owners {
			kinds = max(kinds, int64(owner))
		}
		memories = append(memories, leastMemory+kinds*memoryPerKind+min(set.Index.Records, disk)*memoryPerEntry)
	}
	memories = append(memories, 2*(leastMemory+format.MaxOwners*memoryPerKind+disk/format.MinFootprint*memoryPerEntry))
	for i, memory := range memories {
		memory = min(memory, limits.RAM, limits.AddressSpace/2, limits.Data/2, math.MaxInt/2, 1<<40)
		memories[i] = suitToSegments(memory, disk, set.Manifest.SegmentLog2)
	}
	return memories
}

// suitToSegments returns the nearest Memory that goes with a segment size. That size follows from Disk and Memory,
// and a store copies all of its records if the one that it finds is far from it (see segmentSizeSuits in package swap).
func suitToSegments(memory, disk int64, log2 uint8) int64 {
	// A store wants 4 KiB of memory for each segment. It makes its segments
	// larger than 8 MiB only for want of that, and accepts them at up to 4 times the size that it would choose.
	segments := disk >> log2
	if 1<<log2 > int64(4*8<<20) {
		memory = min(memory, segments*8*4096)
	}
	return max(memory, (segments+1)*4096, leastMemory)
}
