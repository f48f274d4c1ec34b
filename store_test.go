package swapcache

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/kv"
)

func TestCacheOffersWhatItsKindDoes(t *testing.T) {
	f, k := start(t, kv.Options{Memory: 4 * MiB}), []byte("key")
	stored, err := f.SetIfAbsent(k, []byte("1"), 0)
	require.NoError(t, err)
	_, version, err := f.GetVersion(nil, k)
	require.NoError(t, err)
	swapped, err := f.CompareAndSwap(k, []byte("2"), version, 0)
	require.NoError(t, err)
	deleted, err := f.CompareAndDelete(k, version)
	require.NoError(t, err)
	assert.Equal(t, []bool{true, true, false}, []bool{stored, swapped, deleted})

	ref, err := f.Acquire(k)
	require.NoError(t, err)
	sum, err := f.Add(k, 40)
	require.NoError(t, err)
	assert.EqualValues(t, 42, sum)
	assert.Equal(t, "2", string(ref.Value()))
	ref.Release()

	other, err := f.Store().CreateKind("other", kv.KindOptions{})
	require.NoError(t, err)
	require.NoError(t, other.Set(k, nil))
	f.fill(0, 10, 10)
	require.NoError(t, f.Touch(k, time.Second))
	var values []string
	for range 2 {
		for e, err := range f.All([]byte("key")) {
			require.NoError(t, err)
			values = append(values, string(e.Value))
		}
		f.clock.Advance(time.Second)
	}
	assert.Equal(t, []string{"42"}, values)
	require.NoError(t, f.Clear())
	n, err := f.Len()
	require.NoError(t, err)
	assert.Equal(t, []int64{0, 1}, []int64{n, f.Stats().Entries})
}
