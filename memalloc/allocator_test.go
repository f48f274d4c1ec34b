package memalloc_test

import (
	"fmt"
	"log"
	"math"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/testkit"
	"github.com/swapcache/swapcache/internal/workload"
	"github.com/swapcache/swapcache/memalloc"
)

const MiB = testkit.MiB

func Example() {
	a, err := memalloc.New(memalloc.Options{Memory: 16 << 20})
	if err != nil {
		log.Panic(err)
	}
	defer a.Close()

	block, err := a.Alloc(5)
	if err != nil {
		log.Panic(err)
	}
	copy(a.Bytes(block), "hello")
	fmt.Println(string(a.Bytes(block)))
	fmt.Println(a.Free(block))
	// Output:
	// hello
	// <nil>
}

func start(t *testing.T, memory int64) *memalloc.Allocator {
	t.Helper()
	a, err := memalloc.New(memalloc.Options{Memory: memory})
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, a.Check())
		assert.NoError(t, a.Close())
	})
	return a
}

func TestBlocksDoNotOverlapAndAllMemoryComesBack(t *testing.T) {
	a, seed := start(t, 64*MiB), testkit.Seed(t)
	var wg sync.WaitGroup
	for g := range uint64(4) {
		wg.Go(func() {
			rng, held := rand.New(rand.NewPCG(seed, g)), map[uint64]memalloc.Block{}
			free := func(id uint64) {
				assert.True(t, workload.Verify(a.Bytes(held[id]), id))
				assert.NoError(t, a.Free(held[id]))
			}
			for range testkit.Steps(10000) {
				id, size := g<<32|rng.Uint64N(200), 1+rng.IntN(256<<10>>rng.IntN(18))
				if _, ok := held[id]; ok {
					free(id)
				}
				block, err := a.Alloc(size)
				b := a.Bytes(block)
				if err != nil || len(b) != size || cap(b) != size || region.Address(b)%8 != 0 {
					t.Errorf("%d B: got %d B at %#x, error %v", size, len(b), region.Address(b), err)
					return
				}
				workload.Fill(b, id)
				held[id] = block
			}
			for id := range held {
				free(id)
			}
		})
	}
	wg.Wait()
	_, err := a.Alloc(63 * MiB)
	require.NoError(t, err)
}

func TestMisuseIsAnError(t *testing.T) {
	a, other := start(t, MiB), start(t, MiB)
	for _, size := range []int{0, -1, math.MaxInt} {
		_, err := a.Alloc(size)
		require.ErrorContains(t, err, "the size must be")
	}
	_, err := a.Alloc(MiB)
	require.ErrorIs(t, err, memalloc.ErrFull)

	for _, size := range []int{8, 100 << 10} {
		block, err := a.Alloc(size)
		require.NoError(t, err)
		_, err = other.Alloc(size)
		require.NoError(t, err)
		require.ErrorIs(t, other.Free(block), memalloc.ErrBadBlock)
		assert.Nil(t, other.Bytes(block))
		require.NoError(t, a.Free(block))
		require.ErrorIs(t, a.Free(block), memalloc.ErrBadBlock)
	}
	require.ErrorIs(t, a.Free(memalloc.Block{}), memalloc.ErrBadBlock)

	_, err = memalloc.New(memalloc.Options{})
	require.ErrorContains(t, err, "Options.Memory")
}

func TestFullAllocatorRecovers(t *testing.T) {
	a := start(t, MiB)
	var last memalloc.Block
	n := 0
	for block, err := a.Alloc(1000); err == nil; block, err = a.Alloc(1000) {
		last, n = block, n+1
	}
	assert.Greater(t, n, 850)
	require.NoError(t, a.Free(last))
	_, err := a.Alloc(1000)
	require.NoError(t, err)
}

func TestClosed(t *testing.T) {
	a, err := memalloc.New(memalloc.Options{Memory: MiB})
	require.NoError(t, err)
	block, err := a.Alloc(1)
	require.NoError(t, err)
	require.NoError(t, a.Close())
	require.NoError(t, a.Close())
	_, err = a.Alloc(1)
	require.ErrorIs(t, err, memalloc.ErrClosed)
	require.ErrorIs(t, a.Free(block), memalloc.ErrClosed)
	assert.Nil(t, a.Bytes(block))
}
