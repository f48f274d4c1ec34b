package keyhash

import (
	"encoding/binary"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

func hasher(secret uint64) *Hasher {
	h := new(Hasher)
	h.Init(Options{Secret: secret})
	return h
}

// Stored indexes and summaries hold hashes, so these must never change.
func TestHashesAreThoseThatWereStored(t *testing.T) {
	key := make([]byte, 2000)
	for i := range key {
		key[i] = byte(i * 7)
	}
	var got []string
	for _, n := range []int{1, 5, 16, 30, 512, 2000} {
		got = append(got, fmt.Sprintf("%016x", hasher(42).Sum(key[:n])))
	}
	assert.Equal(t, []string{"9bc6c56e3578f581", "4ddf2d264862ed07", "8b3379e39a913eab", "0aa6743360630f46", "66d7ba5c5d25c900", "1d58c60f228b819f"}, got)
}

func TestEveryByteAndTheLengthCount(t *testing.T) {
	h, seen := hasher(testkit.Rand(t).Uint64()), map[uint64]bool{}
	add := func(key []byte) {
		sum := h.Sum(key)
		require.False(t, seen[sum], "a key of %d B has another's hash", len(key))
		seen[sum] = true
	}
	for n := 1; n <= 2*blockSize+2*pairSize; n++ {
		key := make([]byte, n)
		add(key)
		for i := range key {
			key[i] = 0x80
			add(key)
			key[i] = 0
		}
	}
}

func TestSecretsGiveUnrelatedHashes(t *testing.T) {
	secret, agreeing := testkit.Rand(t).Uint64(), 0
	a, b := hasher(secret), hasher(secret^1)
	for i := range 1 << 14 {
		if a.Sum(testkit.Key(i))>>56 == b.Sum(testkit.Key(i))>>56 {
			agreeing++
		}
	}
	assert.InDelta(t, 64, agreeing, 50)
}

// The index takes its directory, its buckets and its fingerprints from different parts of a hash.
func TestKeysInARowSpreadAsRandomOnesWould(t *testing.T) {
	const keys, cells = 1 << 16, 1 << 12
	h := hasher(testkit.Rand(t).Uint64())
	for name, keyOf := range map[string]func(int) []byte{
		"little-endian": func(i int) []byte { return binary.LittleEndian.AppendUint64(nil, uint64(i)) },
		"big-endian":    func(i int) []byte { return binary.BigEndian.AppendUint64(nil, uint64(i)) },
		"text":          func(i int) []byte { return fmt.Appendf(nil, "session:%022d", i) },
	} {
		var counts [5][cells]float64
		for i := range keys {
			sum := h.Sum(keyOf(i))
			for part := range counts {
				counts[part][sum>>(13*part)%cells]++
			}
		}
		for part := range counts {
			chiSquared := 0.0
			for cell, n := range counts[part] {
				expected := float64(keys / cells)
				switch tag := cell % 256; {
				case part == 0 && tag >= FirstReservedTag:
					assert.Zero(t, n, "%s keys have the reserved tag %#x", name, tag)
					continue
				case part == 0 && tag < 256-FirstReservedTag: // those are folded onto these
					expected *= 2
				}
				chiSquared += (n - expected) * (n - expected) / expected
			}
			assert.Less(t, chiSquared, cells+7*math.Sqrt(2*cells), "%s keys, from bit %d", name, 13*part)
		}
	}
}
