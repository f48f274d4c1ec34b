//go:build linux

package offline

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

func saved(t *testing.T, memory, disk int64, entries, size int) string {
	t.Helper()
	dir := t.TempDir()
	cache, err := swapcache.Open(swapcache.Options{Memory: memory, Dir: dir, Disk: disk, Lock: swapcache.LockOff, Pages: swapcache.NormalPages})
	require.NoError(t, err)
	for i := range entries {
		require.NoError(t, cache.Set(testkit.Key(i), testkit.Value(i, size)))
	}
	require.NoError(t, cache.Close())
	return dir
}

// expectWhole returns how the store started.
func expectWhole(t *testing.T, dir string, entries, size int) kv.StartStats {
	t.Helper()
	s, err := Open(dir)
	require.NoError(t, err)
	defer func() { require.NoError(t, s.Close()) }()
	require.NoError(t, s.Losses)
	require.NoError(t, s.Check())
	stats := s.Stats()
	assert.EqualValues(t, entries, stats.Entries)
	assert.Zero(t, stats.Swap.BytesWritten, "no record is copied")
	kind, err := s.Kind(swapcache.KindName)
	require.NoError(t, err)
	value, _, err := kind.GetVersion(nil, testkit.Key(entries-1))
	require.NoError(t, err)
	assert.True(t, bytes.Equal(value, testkit.Value(entries-1, size)), "the value is wrong")
	return stats.Start
}

func TestNoRecordIsCopiedWhateverTheSizesWere(t *testing.T) {
	const tib = 1 << 40
	for _, c := range [][2]int64{
		{4 * testkit.MiB, testkit.MiB}, {4 * testkit.MiB, 20 * testkit.GiB}, {4 * testkit.MiB, tib},
		{64 * testkit.MiB, 100 * testkit.MiB}, {64 * testkit.MiB, tib}, {600 * testkit.MiB, tib},
	} {
		dir := saved(t, c[0], c[1], 100, 1000)
		assert.False(t, expectWhole(t, dir, 100, 1000).Scanned, "%d: the saved index is used", c)
		require.NoError(t, os.Remove(filepath.Join(dir, fileset.Number(1).IndexName())))
		assert.True(t, expectWhole(t, dir, 100, 1000).Scanned, "%d", c)
	}
}

func TestValueMayBeLargerThanTheMemoryThatOpensIt(t *testing.T) {
	expectWhole(t, saved(t, 128*testkit.MiB, testkit.GiB, 1, 20*testkit.MiB), 1, 20*testkit.MiB)
}

func TestOtherFilesWithTheStoresNamesCauseNoCopyAndAreNoLoss(t *testing.T) {
	dir := saved(t, 4*testkit.MiB, 8*testkit.MiB, 10, 10)
	for _, name := range []string{fileset.Number(1).SwapName(7), fileset.Number(2).BitmapName()} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte("mine"), 0o600))
	}
	expectWhole(t, dir, 10, 10)
}

func TestMemoryGrowsWithTheEntriesUpToTheMachines(t *testing.T) {
	limits := vm.Limits{RAM: 64 * testkit.GiB, AddressSpace: vm.Unlimited, Data: vm.Unlimited}
	set := &fileset.Set{Manifest: &format.Manifest{SegmentLog2: 23, Trust: format.Sealed}, Index: &format.IndexHeader{Records: 1e8}}
	memories := memoriesFor(set, 1<<40, limits)
	require.Len(t, memories, 2)
	assert.InDelta(t, 2.6e9, memories[0], 1e8)
	set.Index = nil
	assert.Equal(t, []int64{limits.RAM}, memoriesFor(set, 1<<40, limits))
}

func TestFullIndexAndManyKindsComeBackWhole(t *testing.T) {
	dir := t.TempDir()
	store, err := kv.Open(kv.Options{Memory: 8 * testkit.MiB, Dir: dir, Disk: 256 * testkit.MiB, BufferedIO: true})
	require.NoError(t, err)
	var kind *kv.Kind
	for i := range 70 {
		kind, err = store.CreateKind(strconv.Itoa(i), kv.KindOptions{Kept: i%2 == 0})
		require.NoError(t, err)
		require.NoError(t, kind.Set([]byte("k"), nil))
	}
	for i := 0; i%1000 != 0 || store.Stats().Evictions.IndexFull == 0; i++ {
		require.NoError(t, kind.Set(testkit.Key(i), nil))
	}
	require.NoError(t, store.Close())

	s, err := Open(dir)
	require.NoError(t, err)
	defer s.Close()
	require.NoError(t, s.Losses)
	assert.Equal(t, store.Stats().Entries, s.Stats().Entries)
}
