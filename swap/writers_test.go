package swap_test

import (
	"encoding/binary"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/swap"
)

// watchedShelf is a shelf that leaves the marking and freeing of a moved record to a function.
type watchedShelf struct {
	*shelf
	moved func(n uint64, from, to swap.Loc)
}

func (s *watchedShelf) Move(_ swap.Owner, n uint64, from, to swap.Loc) {
	s.locs[n] = to
	s.moved(n, from, to)
}

func restoreWatched(t *testing.T, dir string) *watchedShelf {
	t.Helper()
	s := &watchedShelf{shelf: new(shelf)}
	s.restore(t, dir, 8<<20, 2, s)
	return s
}

func (s *watchedShelf) replace(t *testing.T, n uint64, size int) {
	t.Helper()
	records := []swap.Record{{Data: append(binary.BigEndian.AppendUint64(nil, n), make([]byte, size)...), HeadLen: 8, Expiry: swap.Never}}
	s.store.WriteThen(0, records, swap.Swapping, func(err error) {
		require.NoError(t, err)
		if old, ok := s.locs[n]; ok {
			s.store.Free(old)
		}
		s.locs[n] = records[0].Loc
		s.store.Mark(records[0].Loc)
	})
}

// A compaction has freed a record that spans segments, and its copy is not marked yet. Another
// writer then writes, and the process is killed. The original must still be there, in all its parts.
func TestSpanningRecordStaysWholeUntilItsCopyIsMarked(t *testing.T) {
	const keys, kills = 200, 12
	dir := t.TempDir()
	s := restoreWatched(t, dir)
	require.NoError(t, s.store.Create(0, swap.Terms{Kept: true}))
	killed, nested := 0, false
	s.moved = func(n uint64, from, to swap.Loc) {
		if nested || killed == kills || !s.store.Spans(from) {
			s.store.Mark(to)
			s.store.Free(from)
			return
		}
		killed++
		require.NoError(t, s.store.LiveMap().Wait())
		s.store.FreeUnmarked(from)
		nested = true
		s.replace(t, uint64(keys+killed), 100)
		nested = false

		image := filepath.Join(t.TempDir(), "image")
		require.NoError(t, os.CopyFS(image, os.DirFS(dir)))
		next := restoreWatched(t, image)
		require.Contains(t, next.locs, n)
		_, err := next.read(next.store.Ticket(next.locs[n]))
		require.NoError(t, err)
		require.NoError(t, next.store.Close(next.storage.Close))
		require.NoError(t, os.RemoveAll(image))

		s.store.Mark(to)
		s.store.Unmark(from)
	}
	rng := rand.New(rand.NewPCG(1, 1)) // fixed, since with some orders the second writer has to wait for the first
	for i := 0; i < 10_000 && killed < kills; i++ {
		s.replace(t, rng.Uint64N(keys), []int{10, 20, 30, 170}[rng.IntN(4)]<<10)
	}
	require.Equal(t, kills, killed)
	require.NoError(t, s.store.Close(s.storage.Close))
}
