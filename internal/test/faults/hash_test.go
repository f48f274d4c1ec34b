//go:build linux

package faults

import (
	"encoding/binary"
	"fmt"
	"math/big"
	"math/bits"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// collidingKey returns key number i of a set that all have one XXH64. Its first word is
// i, and its second is found by inverting the round, so as to bring the state back to zero.
func collidingKey(i int) []byte {
	const prime1, prime2, prime4, prime5 = 0x9e3779b185ebca87, 0xc2b2ae3d27d4eb4f, 0x85ebca77c2b2ae63, 0x27d4eb2f165667c5
	inverse := func(n uint64) uint64 {
		return new(big.Int).ModInverse(new(big.Int).SetUint64(n), new(big.Int).Lsh(big.NewInt(1), 64)).Uint64()
	}
	state := bits.RotateLeft64((prime5+16)^bits.RotateLeft64(uint64(i)*prime2, 31)*prime1, 27)*prime1 + prime4
	second := bits.RotateLeft64(state*inverse(prime1), -31) * inverse(prime2)
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, uint64(i)), second)
}

// bytesRead returns how much fn makes the store read from its swap files.
func (r *rig) bytesRead(fn func()) int64 {
	before := r.store.Stats().Swap.BytesRead
	fn()
	return r.store.Stats().Swap.BytesRead - before
}

func (r *rig) mustKind(name string) *kv.Kind {
	r.t.Helper()
	k, err := r.kind(name)
	require.NoError(r.t, err)
	return k
}

func TestKeysWithOneXXH64CostNoMoreThanOthers(t *testing.T) {
	const keys, absent, size = 2000, 100, 100
	for i := range keys + absent {
		require.Equal(t, xxhash.Sum64(collidingKey(0)), xxhash.Sum64(collidingKey(i)))
	}
	type cost struct{ open, misses, hits int64 }
	measure := func(key func(int) []byte) (c cost) {
		r := start(t, small)
		for i := range keys {
			require.NoError(t, r.mustKind(cache).Set(key(i), testkit.Value(i, size)))
		}
		r.flush()
		r.kill()
		require.EqualValues(t, keys, r.open().Entries)
		c.open = r.store.Stats().Swap.BytesRead
		c.misses = r.bytesRead(func() {
			for i := keys; i < keys+absent; i++ {
				_, err := r.mustKind(cache).Get(nil, key(i))
				require.ErrorIs(t, err, kv.ErrNotFound)
			}
		})
		c.hits = r.bytesRead(func() {
			for i := range keys {
				got, err := r.mustKind(cache).Get(nil, key(i))
				require.NoError(t, err)
				require.Equal(t, testkit.Value(i, size), got)
			}
		})
		return c
	}
	ordinary := measure(func(i int) []byte { return fmt.Appendf(nil, "%016d", i) })
	require.Positive(t, ordinary.open)
	require.Positive(t, ordinary.hits)
	colliding := measure(collidingKey)
	assert.LessOrEqual(t, colliding.open, ordinary.open*11/10)
	assert.LessOrEqual(t, colliding.hits, ordinary.hits*11/10)
	assert.Zero(t, colliding.misses)
}

func TestWritesOfSwappedKeysReadNothing(t *testing.T) {
	for name, disk := range map[string]int64{"small disk": 64 * MiB, "disk of terabytes": 4 << 40} {
		t.Run(name, func(t *testing.T) {
			const keys, size, rounds = 600, 3000, 6
			r := start(t, kv.Options{Memory: 8 * MiB, Disk: disk, BufferedIO: true})
			for i := range 10 {
				r.mustKind(fmt.Sprint(i))
			}
			kinds := []string{"0", "1", "9"}
			for _, kind := range kinds {
				r.fill(kind, 0, keys, size)
			}
			r.fill("2", 0, 2500, size) // which pushes those out of RAM

			round := 0 // each writes keys that no other has touched
			write := func(when string) {
				for _, kind := range kinds {
					assert.Zero(t, r.bytesRead(func() {
						for i := round; i < keys; i += 2 * rounds {
							require.NoError(t, r.set(address{kind, i}, 100, 0))
							require.NoError(t, r.delete(address{kind, i + rounds}))
						}
					}), "kind %s, %s", kind, when)
				}
				round++
			}
			require.Greater(t, r.store.Stats().Swap.EntriesOut, int64(len(kinds)*keys))
			write("while it runs")
			for _, memory := range []int64{8 * MiB, 64 * MiB, 4 * MiB} {
				r.opts.Memory = memory
				scanned := r.reopen().Scanned
				require.False(t, scanned && round == 1, "the saved index suits the same Memory")
				write(fmt.Sprintf("opened with %d MiB", memory/MiB))
			}
			r.flush()
			r.kill()
			require.True(t, r.open().Scanned)
			write("after a kill")
			assert.Zero(t, r.audit())
		})
	}
}

func TestOnlyACachesPlainWritesTakeAHashForTheKey(t *testing.T) {
	mine, other := testkit.Key(0), testkit.Key(1)
	set := func(k *kv.Kind, _ kv.Version) error { return k.Set(other, nil) }
	remove := func(k *kv.Kind, _ kv.Version) error { return k.Delete(other) }
	expect := func(want bool) func(bool, error) error {
		return func(got bool, err error) error {
			if err == nil && got != want {
				return fmt.Errorf("its condition held: %t", got)
			}
			return err
		}
	}
	for name, c := range map[string]struct {
		kind   string
		write  func(k *kv.Kind, ofMine kv.Version) error
		evicts bool
	}{
		"Set": {cache, set, true}, "Delete": {cache, remove, true}, "kept Set": {kept, set, false}, "kept Delete": {kept, remove, false},
		"SetIfAbsent":                 {kind: cache, write: func(k *kv.Kind, _ kv.Version) error { return expect(true)(k.SetIfAbsent(other, nil, 0)) }},
		"CompareAndSwap":              {kind: cache, write: func(k *kv.Kind, v kv.Version) error { return expect(false)(k.CompareAndSwap(other, nil, v, 0)) }},
		"CompareAndDelete":            {kind: cache, write: func(k *kv.Kind, v kv.Version) error { return expect(false)(k.CompareAndDelete(other, v)) }},
		"CompareAndDelete of nothing": {kind: cache, write: func(k *kv.Kind, _ kv.Version) error { return expect(true)(k.CompareAndDelete(other, 0)) }},
		"Replace":                     {kind: cache, write: func(k *kv.Kind, v kv.Version) error { return expect(false)(k.Replace(other, nil, v)) }},
		"Add": {kind: cache, write: func(k *kv.Kind, _ kv.Version) error {
			sum, err := k.Add(other, 1)
			return expect(true)(sum == 1, err)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			opts := small
			opts.Seams = seam.Set{LostHashBits: 1<<64 - 1, TrustLostHashBits: true}
			r := start(t, opts)
			r.fill(c.kind, 0, 1, 100)
			_, version, err := r.mustKind(c.kind).GetVersion(nil, mine)
			require.NoError(t, err)
			r.reopen() // which leaves it on disk
			require.NoError(t, c.write(r.mustKind(c.kind), version))
			assert.Equal(t, c.evicts, r.audit() == 1)
			r.kill()
			r.open()
			_, err = r.mustKind(c.kind).Get(nil, mine)
			assert.Equal(t, c.evicts, err != nil, "after a kill: %v", err)
		})
	}
}
