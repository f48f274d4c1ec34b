package swap_test

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// losingShelf is a shelf that expects to lose records.
type losingShelf struct{ *shelf }

func (s losingShelf) Lose(_ swap.Owner, match func(swap.Loc) bool) {
	for n, loc := range s.locs {
		if match(loc) {
			s.Evict(0, n, loc)
		}
	}
}

// Three segments take eight records, so the third and the eleventh overflow by the same amount.
// The third is evicted, but stays marked, as if a kill had come first. The eleventh then runs into the same segment.
func TestRecoveryDropsARecordWhoseEndWasOverwrittenByOneAsLong(t *testing.T) {
	const footprint, stale, rival = 48 << 10, 2, 10
	dir := t.TempDir()
	restore := func() losingShelf {
		s := losingShelf{&shelf{locs: map[uint64]swap.Loc{}}}
		var err error
		s.storage, err = virtmem.Open(virtmem.Options{Size: 4 << 20})
		require.NoError(t, err)
		s.store, err = swap.Open(s.storage, swap.Options{Dir: dir, Size: 16 << 20, Buffered: true, Persist: true}, s)
		require.NoError(t, err)
		_, err = s.store.Restore(s)
		require.NoError(t, err)
		return s
	}
	body := func(n uint64) []byte {
		return bytes.Repeat([]byte{byte(n)}, footprint-format.FrameSize-binary.Size(n))
	}

	s := restore()
	require.NoError(t, s.store.Create(0, swap.Terms{}))
	for n := range uint64(rival + 1) {
		require.NoError(t, s.put(n, body(n)))
		s.store.Mark(s.locs[n])
		if n != 8 {
			continue
		}
		require.True(t, s.store.Spans(s.locs[stale]))
		s.store.FreeUnmarked(s.locs[stale])
		for neighbor := uint64(stale + 1); neighbor <= 5; neighbor++ {
			s.Evict(0, neighbor, s.locs[neighbor])
		}
	}
	require.NoError(t, s.store.Seal(t.Context(), nil))
	require.NoError(t, s.store.Close(s.storage.Close))

	s = restore()
	assert.Equal(t, []uint64{0, 1, 6, 7, 8, 9, rival}, slices.Sorted(maps.Keys(s.locs)))
	require.NoError(t, s.store.Check(s.Records))
	for n, loc := range s.locs {
		got, err := s.read(s.store.Ticket(loc))
		require.NoError(t, err)
		assert.Equal(t, body(n), got)
	}
	require.NoError(t, s.store.Close(s.storage.Close))
}
