package swapcache

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/kv"
)

func TestWriteBudgetDropsWhatWasNeverReadFirst(t *testing.T) {
	const budget, size = 20 * MiB, 4000
	opts := kv.Options{Memory: 4 * MiB, Disk: 128 * MiB, BufferedIO: true, WriteBudget: budget}
	f := start(t, opts)
	kept, err := f.store.CreateKind("kept", kv.KindOptions{Kept: true})
	require.NoError(t, err)
	f.fill(0, 4000, size)
	require.Zero(t, f.dropped(), "within the budget")

	for i := 4000; i < 14000; i++ {
		if f.fill(i, i+1, size); i%10 == 0 {
			_, _, err := f.GetVersion(nil, key(i)) // Get would not wait for the swapper's lock to note its read
			require.NoError(t, err)
		}
	}
	for i := 4000; i < 14000; i += 10 {
		require.Equal(t, 1, f.held(i, i+1, size), "key %d was read", i)
	}
	s := f.Stats()
	assert.Greater(t, s.Evictions.WriteBudget, int64(6000))
	assert.Equal(t, s.Evictions.WriteBudget, f.dropped())
	assert.InDelta(t, 1.05, s.Swap.WriteAmplification, 0.05)

	f.flood() // with entries that are read
	assert.InDelta(t, budget*5/4, f.Stats().Swap.BytesWritten, MiB/4)
	for i := range 2000 {
		require.NoError(t, kept.Set(key(i), value(i, size)))
	}
	n, err := kept.Len()
	require.NoError(t, err)
	assert.EqualValues(t, 2000, n)

	require.NoError(t, f.Close())
	opts.Dir, opts.Seams.FS, opts.Seams.Clock = f.dir, &f.fs, &f.clock
	f.Cache, err = open(opts)
	require.NoError(t, err)
	checkAtEnd(t, f.Cache)
	f.fill(0, 2000, size)
	dropped := f.dropped()
	assert.Positive(t, dropped, "a restart brings no new budget")
	require.NoError(t, f.store.Check()) // which waits for the swapper
	f.clock.Advance(48 * time.Hour)
	f.fill(20000, 23000, size)
	assert.Equal(t, 3000, f.held(20000, 23000, size), "time does")
}
