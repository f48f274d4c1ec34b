package kv_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// prose returns a value that depends on id throughout, and shrinks to about a third.
func prose(id, size int) []byte {
	var b []byte
	for i := 0; len(b) < size; i++ {
		b = fmt.Appendf(b, `{"customer":%d,"state":"shipped","item":%d},`, id*7919+i*i, i%7)
	}
	return b[:size]
}

func TestEveryReadGivesACompressedValueBack(t *testing.T) {
	t.Parallel()
	sizes := []int{0, 127, 128, 3000, 64 * KiB, 64*KiB + 1, 300 * KiB, MiB}
	for _, buffered := range []bool{false, true} {
		opts := kv.Options{Memory: 4 * MiB, Disk: 64 * MiB, Dir: t.TempDir(), Compress: true, BufferedIO: buffered}
		s := open(t, opts)
		var keys, values [][]byte
		for i, size := range sizes {
			keys, values = append(keys, testkit.Key(i)), append(values, prose(i, size))
			require.NoError(t, kind(t, s, "").Set(keys[i], values[i]))
		}
		require.NoError(t, s.Close())
		assert.Greater(t, s.Stats().Swap.CompressionRatio, 2.0)

		for name, read := range map[string]func(k *kv.Kind, i int) []byte{
			"Get": func(k *kv.Kind, i int) []byte {
				value, err := k.Get(nil, keys[i])
				require.NoError(t, err)
				return value
			},
			"GetMany": func(k *kv.Kind, i int) []byte {
				got, err := k.GetMany(keys[i:])
				require.NoError(t, err)
				return got[0]
			},
			"View": func(k *kv.Kind, i int) (value []byte) {
				require.NoError(t, k.View(keys[i], func(v []byte) error { value = bytes.Clone(v); return nil }))
				return value
			},
			"All": func(k *kv.Kind, i int) (value []byte) {
				for e, err := range k.All(keys[i]) {
					require.NoError(t, err)
					value = e.Value
				}
				return value
			},
			"Reader": func(k *kv.Kind, i int) []byte { return readRange(t, k, i, 0, sizes[i]) },
		} {
			opts.Compress = !opts.Compress
			s = open(t, opts)
			k := kind(t, s, "")
			for i, want := range values {
				info, err := k.Stat(keys[i])
				require.NoError(t, err)
				require.EqualValues(t, len(want), info.Size)
				require.True(t, bytes.Equal(want, read(k, i)), "%s of %d B", name, len(want))
			}
			require.NoError(t, s.Check())
			require.NoError(t, s.Close())
		}
	}
}

func TestWhatDoesNotShrinkIsStoredAsItIs(t *testing.T) {
	var live []int64
	for _, compress := range []bool{false, true} {
		s := open(t, kv.Options{Memory: 8 * MiB, Disk: 64 * MiB, Compress: compress, BufferedIO: true})
		k := kind(t, s, "")
		setAll(t, k, 0, 100, 5000, 0)
		setAll(t, k, 100, 102, 400*KiB, 0)
		require.NoError(t, s.Flush())
		live = append(live, s.Stats().Disk.Live)
		assert.InDelta(t, map[bool]float64{true: 1}[compress], s.Stats().Swap.CompressionRatio, 0)
	}
	assert.Equal(t, live[0], live[1])
}

func TestCompressionMakesRoomForMoreEntries(t *testing.T) {
	t.Parallel()
	for _, kept := range []bool{false, true} {
		s := open(t, kv.Options{Memory: 4 * MiB, Disk: 24 * MiB, Compress: true, BufferedIO: true})
		k := kindWith(t, s, "", kv.KindOptions{Kept: kept})
		const keys, size = 4500, 8000 // 1.4 times the disk
		for i := range keys {
			require.NoError(t, k.Set(testkit.Key(i), prose(i, size)))
		}
		for i := range keys {
			value, err := k.Get(nil, testkit.Key(i))
			require.NoError(t, err)
			require.True(t, bytes.Equal(prose(i, size), value))
		}
		assert.Zero(t, dropped(s))
	}
}
