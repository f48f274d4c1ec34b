package swap_test

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// These make a shelf a Restorer.

func (s *shelf) Adopt(swap.Owner, swap.Terms, []byte) error { return nil }

func (s *shelf) Expect(swap.Owner, int64) bool { return true }

func (s *shelf) Identify(_ swap.Owner, head []byte, _ int) (uint64, swap.Time, bool) {
	return binary.BigEndian.Uint64(head), swap.Never, true
}

func (s *shelf) Restore(_ swap.Owner, records []swap.Saved, _ bool) error {
	s.restoring.Lock()
	defer s.restoring.Unlock()
	for i, r := range records {
		s.locs[r.Key], records[i].Held = r.Loc, true
	}
	return nil
}

func (s *shelf) Records(yield func(swap.Owner, swap.Loc) bool) {
	for _, loc := range s.locs {
		if !yield(0, loc) {
			return
		}
	}
}

// restore opens a store with 16 MiB of disk, and takes back what dir holds. The index is the shelf, or a wrapper of it.
func (s *shelf) restore(t *testing.T, dir string, memory int64, writers int, index swap.RecordIndex) {
	t.Helper()
	var err error
	s.locs = map[uint64]swap.Loc{}
	s.storage, err = virtmem.Open(virtmem.Options{Size: memory})
	require.NoError(t, err)
	s.store, err = swap.Open(s.storage, swap.Options{Dir: dir, Size: 16 << 20, Buffered: true, Persist: true, Writers: writers}, index)
	require.NoError(t, err)
	_, err = s.store.Restore(s)
	require.NoError(t, err)
}

func TestShortRunsGoOnInTheSegmentsOfBothQueues(t *testing.T) {
	const runs, segment = 6, 128 << 10
	dir := t.TempDir()
	for run := range uint64(runs) {
		s := new(shelf)
		s.restore(t, dir, 4<<20, 1, s)
		if run == 0 {
			require.NoError(t, s.store.Create(0, swap.Terms{}))
		}
		require.Len(t, s.locs, int(2*run))
		for n, loc := range s.locs {
			require.Equal(t, n%2 == 1, s.store.InMainQueue(loc), "a segment's queue survives a restart")
		}

		records := make([]swap.Record, 2)
		for i := range records {
			records[i] = swap.Record{Data: binary.BigEndian.AppendUint64(nil, 2*run+uint64(i)), HeadLen: 8, Expiry: swap.Never, Hot: i == 1}
		}
		require.NoError(t, s.store.Write(0, records, swap.Swapping))
		for i, r := range records {
			s.locs[2*run+uint64(i)] = r.Loc
			s.store.Mark(r.Loc)
		}
		require.NoError(t, s.store.Check(s.Records))
		require.NoError(t, s.store.Seal(t.Context(), nil))
		require.NoError(t, s.store.Close(s.storage.Close))
	}
	files, err := filepath.Glob(filepath.Join(dir, "*.swap"))
	require.NoError(t, err)
	require.Len(t, files, 1)
	info, err := os.Stat(files[0])
	require.NoError(t, err)
	assert.Less(t, info.Size(), int64(2*segment))
}
