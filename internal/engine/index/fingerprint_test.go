package index

import (
	"math"
	"math/bits"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// lockRecord locks h, and moves to the slot with that record if it has all the known bits of h.
func lockRecord(c *Cursor, t *Table, h Hash, loc swap.Loc) bool {
	c.Lock(t, h)
	for place, ok := c.Next(); ok; place, ok = c.Next() {
		if place.Loc() == loc {
			return c.Matches()
		}
	}
	return false
}

func TestWideTablesKeepTheirExtensions(t *testing.T) {
	for name, positionBits := range map[string]int{"in the Place": 28, "in trailers": 40} {
		t.Run(name, func(t *testing.T) {
			table := newTableWith(t, TableOptions{Evicts: true, Wide: true, PositionBits: positionBits})
			require.True(t, table.Wide())
			require.Equal(t, positionBits == 40, table.trailer)
			rng, hashes := testkit.Rand(t), make([]Hash, 60000)
			locs := make([]swap.Loc, len(hashes)) // 0 for an entry that is absent
			newLoc := func() swap.Loc { return swap.Loc(rng.Uint64N(1<<positionBits) | (1+rng.Uint64N(1<<13-1))<<40) }
			var c Cursor
			unlock := func(h Hash) {
				resize := c.WantsResize()
				c.Unlock()
				if resize {
					table.Resize(h, true)
				}
			}
			check := func(after string) {
				require.NoError(t, table.pool.Check(), after)
				for i, h := range hashes {
					if locs[i] == 0 {
						continue
					}
					own := lockRecord(&c, table, h, locs[i])
					c.Unlock()
					other := lockRecord(&c, table, h^1<<(extensionShift+i%table.Width().extension()), locs[i])
					c.Unlock()
					if !own || other {
						t.Fatalf("after %s, entry %d matches its own hash: %t; one with another extension: %t", after, i, own, other)
					}
				}
			}

			depth := table.lookup(0).depth()
			for i := range hashes {
				hashes[i], locs[i] = Hash(rng.Uint64()), newLoc()
				c.Lock(table, hashes[i])
				c.Insert(OnDisk(locs[i]))
				unlock(hashes[i])
			}
			require.Greater(t, table.lookup(0).depth(), depth)
			check("growth and splits")

			for i, h := range hashes {
				require.True(t, lockRecord(&c, table, h, locs[i]))
				switch i % 3 {
				case 0:
					locs[i] = newLoc()
					c.Set(InRAM(8, 0))
					c.Set(OnDisk(locs[i]))
				case 1:
					locs[i] = 0
					c.Remove()
				}
				c.Unlock()
			}
			check("removals and new records")

			require.True(t, table.pool.Squeeze())
			check("shrinking")

			epoch := table.row.epoch.Load()
			table.pool.movePages(0, region.Offset(len(table.mem)))
			require.Greater(t, table.row.epoch.Load(), epoch)
			check("page moves")
		})
	}
}

// A small storage stands in for a large one: what a pool has beyond that storage is counted as negative use.
func TestEveryPoolAndDiskGetsOddsUnderOneInABillion(t *testing.T) {
	storage, err := virtmem.Open(virtmem.Options{Size: 32 * testkit.MiB})
	require.NoError(t, err)
	defer storage.Close()
	p, err := NewPool(storage, 1)
	require.NoError(t, err)
	heap, err := memalloc.NewHeap(storage, memalloc.HeapOptions{})
	require.NoError(t, err)
	p.Use(heap)
	for size := int64(testkit.MiB); size <= 64*testkit.GiB; size += 1 << (bits.Len64(uint64(size)) - 4) {
		p.mostPages = int(size / region.PageSize)
		p.maxDepth = min(bits.Len(uint(p.mostPages*9/8/maxPages)), depthLimit)
		p.hdr.pages.Store(int64(p.budget() - p.mostPages))
		for disk := uint64(testkit.MiB); disk <= 8<<40; disk *= 2 {
			spare := positionBits - bits.Len64(disk/8-1)
			for _, owner := range []int{0, 1, 9, 1000} {
				h := p.chooseHashing(owner, min(max(stripeBits-owner, 0), p.maxDepth), spare)
				odds := float64(p.mostPages) * slotsPerPage / math.Exp2(float64(h.width.Bits()))
				fits := h.width.implied() <= min(p.maxDepth, maxImpliedBits) && (h.trailer || h.width.extension() <= spare)
				if !assert.True(t, odds < 1e-9 && fits, "pool %d, disk %d, owner %d: %+v gives odds of %g", size, disk, owner, h, odds) {
					return
				}
			}
		}
	}
}
