package compress

import (
	"bytes"
	"slices"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/stretchr/testify/require"
)

func compressed(raw []byte) (stored []byte) {
	buf := make([]byte, MaxBlock)
	for part := range slices.Chunk(raw, BlockSize) {
		stored = append(stored, Block(buf, part)...)
	}
	return stored
}

func TestMaxBlockHoldsAnyBlock(t *testing.T) {
	require.LessOrEqual(t, LengthSize+s2.MaxEncodedLen(BlockSize), MaxBlock)
}

func TestCouldHoldRefusesLengthsThatNoValueHas(t *testing.T) {
	require.False(t, CouldHold(100, 512<<20))
	require.False(t, CouldHold(101, 100))
	require.True(t, CouldHold(0, 0))
}

func FuzzRoundTrip(f *testing.F) {
	f.Add([]byte("a"), uint32(3*BlockSize+1))
	f.Add([]byte(`{"id":1,"name":"x"},`), uint32(400))
	f.Fuzz(func(t *testing.T, piece []byte, size uint32) {
		raw := bytes.Repeat(piece, int(size%(4*BlockSize))/max(len(piece), 1))
		stored := compressed(raw)
		if len(stored) >= len(raw) {
			stored = raw
		}
		got := make([]byte, len(raw))
		require.True(t, CouldHold(len(stored), len(raw)))
		require.True(t, Expand(got, stored))
		require.True(t, bytes.Equal(raw, got))
	})
}

func FuzzExpand(f *testing.F) {
	f.Add(compressed(bytes.Repeat([]byte("abc"), 50_000)), uint32(150_000))
	f.Add([]byte{5, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0x07}, uint32(100)) // a block that claims 2 GiB
	f.Fuzz(func(t *testing.T, stored []byte, size uint32) {
		n := int(size % (4 * BlockSize))
		raw := make([]byte, n+64)
		if ok := Expand(raw[:n], stored); ok && len(stored) != n {
			require.False(t, Expand(make([]byte, n), stored[:len(stored)-1]) && len(stored)-1 != n, "a value that is cut short")
		}
		require.Equal(t, make([]byte, 64), raw[n:], "it wrote past the end")
	})
}
