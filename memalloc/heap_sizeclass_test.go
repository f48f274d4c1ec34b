package memalloc

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/blockstack"
)

func TestEverySizeGetsABlockThatFitsItClosely(t *testing.T) {
	for _, superblock := range []int{36 << 10, 132 << 10, 2080 << 10} {
		c := newClasses(superblock, usualSizes(superblock, 512, false))
		require.Less(t, c.count(), 256)
		for size := 1; size < 3*superblock; size++ {
			blockSize, runLen := c.shape(size)
			blocks := blockstack.Fit(runLen*superblock, blockSize)
			again, _ := c.shape(blockSize)
			if blockSize < size || blockSize%8 != 0 || blocks < 1 || runLen > 1 && blocks > 1 || again != blockSize ||
				size < superblock/16 && blockSize > size+size/5+8 {
				t.Fatalf("%d B gets one of %d blocks of %d B in %d superblocks of %d B", size, blocks, blockSize, runLen, superblock)
			}
		}
	}
}

func TestSharedRunsWasteAFifthAtMost(t *testing.T) {
	for _, superblock := range []int{36 << 10, 132 << 10, 2080 << 10} {
		c := newClasses(superblock, usualSizes(superblock, 512, true))
		c.addSharedRuns()
		require.Less(t, c.count(), 256)
		for size := 1024; size < 10*superblock; size += 8 {
			blockSize, runLen := c.shape(size)
			blocks := blockstack.Fit(runLen*superblock, blockSize)
			if again, _ := c.shape(blockSize); blockSize < size || again != blockSize || blocks*size < runLen*superblock*79/100 {
				t.Fatalf("%d B gets one of %d blocks of %d B in %d superblocks of %d B", size, blocks, blockSize, runLen, superblock)
			}
		}
	}
}
