package swap_test

import (
	"bytes"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/swap"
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

func restoreLosing(t *testing.T, dir string) losingShelf {
	t.Helper()
	s := losingShelf{new(shelf)}
	s.restore(t, dir, 4<<20, 1, s)
	return s
}

// Three segments take eight records with this body, so stale and rival overflow by the same amount.
const (
	overlapBodyLen = 48<<10 - format.FrameSize - 8
	stale, rival   = 2, 10
)

// overlap writes the records up to rival. Just before that one it empties the segment that stale runs into, with freeStale.
func (s losingShelf) overlap(t *testing.T, body func(n uint64) []byte, freeStale func(swap.Loc)) {
	t.Helper()
	require.NoError(t, s.store.Create(0, swap.Terms{}))
	for n := range uint64(rival) {
		require.NoError(t, s.put(n, body(n)))
		s.store.Mark(s.locs[n])
	}
	require.NoError(t, s.store.WriteMarks())
	require.True(t, s.store.Spans(s.locs[stale]))
	freeStale(s.locs[stale])
	for neighbor := uint64(stale + 1); neighbor <= 5; neighbor++ {
		s.Evict(0, neighbor, s.locs[neighbor])
	}
	require.NoError(t, s.put(rival, body(rival)))
}

func distinctBody(n uint64) []byte { return bytes.Repeat([]byte{byte(n)}, overlapBodyLen) }

func TestDeadRecordIsUnmarkedBeforeItsEndIsOverwritten(t *testing.T) {
	s := restoreLosing(t, t.TempDir())
	s.overlap(t, distinctBody, s.store.Free)
	marked, err := s.store.Marked()
	require.NoError(t, err)
	assert.Equal(t, int64(6), marked, "records 0, 1 and 6 to 9")
	require.NoError(t, s.store.Close(s.storage.Close))
}

func TestRecoveryDropsARecordWhoseEndWasOverwrittenByOneAsLong(t *testing.T) {
	for name, body := range map[string]func(uint64) []byte{
		"with other bytes":    distinctBody,
		"with the same bytes": func(uint64) []byte { return distinctBody(0) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s := restoreLosing(t, dir)
			s.overlap(t, body, s.store.FreeUnmarked) // which leaves it marked
			s.store.Mark(s.locs[rival])
			require.NoError(t, s.store.Seal(t.Context(), nil))
			require.NoError(t, s.store.Close(s.storage.Close))

			s = restoreLosing(t, dir)
			assert.Equal(t, []uint64{0, 1, 6, 7, 8, 9, rival}, slices.Sorted(maps.Keys(s.locs)))
			require.NoError(t, s.store.Check(s.Records))
			for n, loc := range s.locs {
				got, err := s.read(s.store.Ticket(loc))
				require.NoError(t, err)
				assert.Equal(t, body(n), got)
			}
			require.NoError(t, s.store.Close(s.storage.Close))
		})
	}
}
