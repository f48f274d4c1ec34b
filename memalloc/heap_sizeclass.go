package memalloc

import (
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// classes maps sizes to size classes. The class after the last is for the blocks that have a run to themselves.
type classes struct {
	sizes      []int
	runLens    []int              // the superblocks that each class's blocks are cut from; 0 if they each have a run
	small      [8192/8 + 1]uint16 // by size/8, rounded up
	superblock int
}

// newClasses takes the classes' sizes, which are rising multiples of 8. It leaves out sizes of which two do not fit
// in a superblock: such a block gets a run that is just long enough.
func newClasses(superblock int, sizes []int) *classes {
	n, _ := slices.BinarySearch(sizes, blockstack.LargestBlock(superblock, 2)+1)
	c := &classes{superblock: superblock, sizes: slices.Clone(sizes[:n]), runLens: slices.Repeat([]int{1}, n)}
	for i := range c.small {
		class, _ := slices.BinarySearch(c.sizes, i*8)
		c.small[i] = uint16(class)
	}
	return c
}

// sharedRuns are ways to cut a run into blocks. A block that is just too large for a superblock, or for half of one,
// would otherwise waste nearly half of its room. With these between them, none wastes over a fifth.
var sharedRuns = []struct{ runLen, blocks int }{
	{2, 7}, {2, 5}, {3, 5}, {2, 3}, {4, 5}, {1, 1}, {5, 4}, {3, 2}, {5, 3}, {2, 1}, {5, 2}, {3, 1}, {7, 2},
}

// minLenForSharedRuns is the fewest superblocks that can afford those classes, each of which leaves a run partly empty.
const minLenForSharedRuns = 200

// addSharedRuns adds a class for each of sharedRuns. All are larger than the sizes in c.small.
func (c *classes) addSharedRuns() {
	for _, shared := range sharedRuns {
		size, runLen := blockstack.LargestBlock(shared.runLen*c.superblock, shared.blocks), shared.runLen
		if shared.blocks == 1 {
			runLen = 0
		}
		at, _ := slices.BinarySearch(c.sizes, size)
		c.sizes, c.runLens = slices.Insert(c.sizes, at, size), slices.Insert(c.runLens, at, runLen)
	}
}

// usualSizes returns 8 classes for each doubling of the size, so that rounding up wastes about 1/8 at most.
func usualSizes(superblock, superblocks int, swaps bool) []int {
	// Each class in use leaves a superblock partly empty. A small heap cannot afford many of those, so it gets half as
	// many classes.
	steps := 8
	if superblocks < 256 {
		steps = 4
	}
	sizes := []int{region.PageSize}
	for size := 8; size <= 256; size += max(8, floorPow2(size)/steps) {
		sizes = append(sizes, size)
	}
	header := 32
	if swaps {
		header += 8 // for where the block is on disk
	}
	for base := 256; ; base += floorPow2(base) / steps {
		// Values are often a round size, and come with a key and a header, so each class is a little larger than a round
		// size.
		size := base + min(max(base/64, header), 128)
		blocks := blockstack.Fit(superblock, size)
		if blocks < 2 {
			break
		}
		if base > region.PageSize {
			size = blockstack.LargestBlock(superblock, blocks)
		}
		sizes = append(sizes, size&^7)
	}
	slices.Sort(sizes)
	return slices.Compact(sizes)
}

// widePage is the size of the index's pages in a cache with a large disk. Like a plain page it has a class of its own, so that
// its blocks are aligned.
const widePage = region.PageSize * 9 / 8

// newHeapClasses returns the classes for a Heap with that configuration.
func newHeapClasses(storage *virtmem.Storage, config heapConfig, swaps bool) *classes {
	superblock, sizes := storage.SuperblockSize(), config.classSizes
	if len(sizes) == 0 {
		sizes = usualSizes(superblock, storage.Len(), swaps)
	}
	if at, found := slices.BinarySearch(sizes, widePage); config.features.LongFingerprints && swaps && !found {
		sizes = slices.Insert(sizes, at, widePage)
	}
	c := newClasses(superblock, sizes)
	if config.features.SharedRuns && storage.Len() >= minLenForSharedRuns {
		c.addSharedRuns()
	}
	return c
}

func floorPow2(n int) int {
	for n&(n-1) != 0 {
		n &= n - 1
	}
	return n
}

func (c *classes) count() int { return len(c.sizes) + 1 }

func (c *classes) isRun(class int) bool { return class == len(c.sizes) }

func (c *classes) of(size int) int {
	if i := (size + 7) / 8; i < len(c.small) {
		return int(c.small[i])
	}
	class, _ := slices.BinarySearch(c.sizes, size)
	if c.isRun(class) || c.runLens[class] == 0 {
		return len(c.sizes)
	}
	return class
}

// shape returns the size of the block that holds size bytes, and the superblocks that it is cut from.
func (c *classes) shape(size int) (blockSize, runLen int) {
	if class := c.of(size); !c.isRun(class) {
		return c.sizes[class], c.runLens[class]
	}
	runLen = (region.RoundUp(size, 8) + 8 + c.superblock - 1) / c.superblock
	return blockstack.LargestBlock(runLen*c.superblock, 1), runLen
}
