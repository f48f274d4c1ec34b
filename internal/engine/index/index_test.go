package index

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// newTable returns a table of one tablet, and checks it when the test ends.
func newTable(t *testing.T) *Table {
	t.Helper()
	return newTableWith(t, TableOptions{Evicts: true})
}

func newTableWith(t *testing.T, opts TableOptions) *Table {
	t.Helper()
	testkit.Seed(t)
	storage, err := virtmem.Open(virtmem.Options{Size: 32 * testkit.MiB})
	require.NoError(t, err)
	pool, err := NewPool(storage, stripeBits+1)
	require.NoError(t, err)
	var heapOpts memalloc.HeapOptions
	if opts.Wide { // only a heap that swaps has the size class for pages with trailers
		heapOpts.Swap, err = swap.Open(storage, swap.Options{Dir: t.TempDir(), Size: testkit.MiB, Buffered: true}, nil)
		require.NoError(t, err)
	}
	heap, err := memalloc.NewHeap(storage, heapOpts)
	require.NoError(t, err)
	pool.Use(heap)
	table, err := pool.NewTable(stripeBits, opts)
	require.NoError(t, err)
	table.List(true)
	t.Cleanup(func() {
		assert.NoError(t, pool.Check())
		heap.Close()
		if opts.Wide {
			assert.NoError(t, heapOpts.Swap.Close(storage.Close))
		} else {
			assert.NoError(t, storage.Close())
		}
	})
	return table
}

// Place number i has a hash with a prefix of its own.
func hashOf(i int) Hash { return Hash(uint32(i+1)*0x9e3779b1)<<32 | Hash(i&0xff) }

func (t *Table) change(i int, insert bool) {
	var c Cursor
	c.Lock(t, hashOf(i))
	if insert {
		c.Insert(OnDisk(swap.Loc(i)))
	} else if _, ok := c.Next(); ok {
		c.Remove()
	}
	resize := c.WantsResize()
	c.Unlock()
	if resize {
		t.Resize(hashOf(i), true)
	}
}

func (t *Table) finds(i int) bool {
	for {
		if place, w := t.Peek(hashOf(i)); t.Unchanged(w) {
			return place.OnDisk() && place.Loc() == swap.Loc(i)
		}
	}
}

func TestReadersMissNothingThroughSplitsAndShrinks(t *testing.T) {
	table := newTable(t)
	const kept, most = 200, 300000
	for i := range kept {
		table.change(i, true)
	}
	var stop atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := 0; !stop.Load(); i = (i + 1) % kept {
			if !table.finds(i) {
				t.Errorf("entry %d was missed", i)
				return
			}
		}
	})
	defer wg.Wait()
	defer stop.Store(true)

	for i := kept; i < most; i++ {
		table.change(i, true)
	}
	require.NoError(t, table.pool.Check())
	assert.GreaterOrEqual(t, table.lookup(1).depth(), 4)
	assert.Less(t, table.pool.hdr.pages.Load()*4096, int64(most*20), "bytes of index")
	for i := range most + 1000 {
		require.Equal(t, i < most, table.finds(i), i)
	}
	for i := kept; i < most; i++ {
		table.change(i, false)
	}
	assert.EqualValues(t, kept, table.Len())
	assert.LessOrEqual(t, table.pool.hdr.pages.Load(), int64(64))
}

func TestAllMeetsEverySlotWhileSomeAreRemoved(t *testing.T) {
	table, rng := newTable(t), testkit.Rand(t)
	const n = 17000 // near the load at which it would split, so that many slots are away from home
	ids := rng.Perm(50 * n)[:n]
	for _, i := range ids {
		table.change(i, true)
	}
	for c := range table.All {
		if c.Place().Loc()%3 != 0 {
			c.Remove()
		}
	}
	for _, i := range ids {
		require.Equal(t, i%3 == 0, table.finds(i), i)
	}
}

func TestReaderThatSleepsThroughALapOfSequencesNotices(t *testing.T) {
	table := newTable(t)
	table.change(0, true)
	_, w := table.Peek(hashOf(0))
	var c Cursor
	c.Lock(table, hashOf(0))
	place, _ := c.Next()
	for c.Set(place); c.home.load() != w.control; {
		c.Set(place)
	}
	c.Unlock()
	assert.False(t, table.Unchanged(w))
}
