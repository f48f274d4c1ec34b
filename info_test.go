package swapcache

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/kv"
)

// startWithLargeValues returns a cache in which most of the values have been swapped out.
func startWithLargeValues(t *testing.T, keys, size int) *fixture {
	t.Helper()
	f := start(t, kv.Options{Memory: 4 * MiB, Disk: 64 * MiB})
	f.fill(0, keys, size)
	require.Greater(t, f.Stats().Swap.EntriesOut, int64(keys/2))
	return f
}

func TestStatReadsNoValueAndCountsNoHit(t *testing.T) {
	const keys, size = 100, 200 * KiB
	f := startWithLargeValues(t, keys, size)
	before := f.Stats()
	var infos [keys]Info
	for i := range 3 * keys {
		var err error
		infos[i%keys], err = f.Stat(key(i % keys))
		require.NoError(t, err)
	}
	_, err := f.Stat(key(keys))
	require.ErrorIs(t, err, ErrNotFound)

	after := f.Stats()
	assert.Less(t, after.Swap.BytesRead-before.Swap.BytesRead, int64(3*keys*8*KiB))
	assert.Zero(t, after.RAMHits+after.DiskHits+after.Misses)
	for i, info := range infos {
		_, version, err := f.GetVersion(nil, key(i))
		require.NoError(t, err)
		assert.Equal(t, Info{Size: size, Version: version}, info)
	}
}

func TestStatKeepsNoEntryFromBeingEvicted(t *testing.T) {
	const keys = 200
	f := start(t, kv.Options{Memory: 8 * MiB})
	f.fill(0, keys, KiB)
	for i := range 3 * keys {
		_, err := f.Stat(key(i % keys))
		require.NoError(t, err)
		if i%2 == 1 {
			_, err = f.Get(nil, key(i%keys))
			require.NoError(t, err)
		}
	}
	f.fill(keys, 20_000, KiB)
	var held [2]int
	for i := range keys {
		if _, err := f.Stat(key(i)); err == nil {
			held[i%2]++
		}
	}
	assert.Equal(t, [2]int{0, keys / 2}, held, "only the keys that were read stay")
}

func TestStatGivesTheExpiryByTheWallClock(t *testing.T) {
	f := start(t, kv.Options{Memory: 4 * MiB})
	require.NoError(t, f.SetWithTTL(key(0), nil, time.Hour))
	for _, jump := range []time.Duration{0, -24 * time.Hour} {
		f.clock.Jump(jump)
		info, err := f.Stat(key(0))
		require.NoError(t, err)
		wall, _ := f.clock.Both()
		assert.WithinDuration(t, time.Unix(0, int64(wall)).Add(time.Hour), info.Expires, time.Second)
	}
	f.clock.Advance(time.Hour)
	_, err := f.Stat(key(0))
	require.ErrorIs(t, err, ErrNotFound)

	_, err = f.Stat(nil)
	require.ErrorContains(t, err, "key")
	require.NotErrorIs(t, err, ErrNotFound)
}

func TestKeysReadsNoValue(t *testing.T) {
	const keys, size = 100, 200 * KiB
	f := startWithLargeValues(t, keys, size)
	require.NoError(t, f.SetWithTTL([]byte("expired"), nil, time.Second))
	f.clock.Advance(time.Second)
	list := func(prefix []byte) (all [][]byte) {
		for k, err := range f.Keys(prefix) {
			require.NoError(t, err)
			all = append(all, k)
		}
		return all
	}
	var want [][]byte
	for i := range keys {
		want = append(want, key(i))
	}
	before := f.Stats().Swap.BytesRead
	assert.ElementsMatch(t, want, list(nil))
	assert.Less(t, f.Stats().Swap.BytesRead-before, int64(keys*12*KiB))
	assert.Equal(t, want[7:8], list(want[7]))

	require.NoError(t, f.Close())
	var errs []error
	for _, err := range f.Keys(nil) {
		errs = append(errs, err)
	}
	require.Len(t, errs, 1)
	assert.ErrorIs(t, errs[0], ErrClosed)
}
