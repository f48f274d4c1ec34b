//go:build unix

package kv_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// fileSizes returns the bytes of blocks that each file in dir has.
func fileSizes(t *testing.T, dir string) (sizes []int64) {
	t.Helper()
	files, err := os.ReadDir(dir)
	assert.NoError(t, err)
	for _, f := range files {
		if info, err := f.Info(); err == nil {
			sizes = append(sizes, info.Sys().(*syscall.Stat_t).Blocks*512)
		}
	}
	return sizes
}

func diskUsed(t *testing.T, dir string) (sum int64) {
	t.Helper()
	for _, size := range fileSizes(t, dir) {
		sum += size
	}
	return sum
}

func TestKindsAreCreatedListedAndDropped(t *testing.T) {
	parent := t.TempDir()
	dir := parent + "/swap"
	s := open(t, kv.Options{Memory: 4 * MiB, Dir: dir, Disk: 64 * MiB, BufferedIO: true})
	names := []string{"", "../escape", "/etc/passwd", "a\x00b", "metrics", strings.Repeat("é", 2000), "\xff"}
	for i, name := range names {
		setAll(t, kind(t, s, name), 0, 100*(i+1), 2000+i, 0)
	}
	infos, err := s.Kinds()
	require.NoError(t, err)
	require.Len(t, infos, len(names))
	for i, info := range infos {
		assert.Equal(t, names[i], info.Name)
		assert.EqualValues(t, 100*(i+1), info.Entries)
		k, err := s.Kind(info.Name)
		require.NoError(t, err)
		require.NoError(t, holdsAll(k, 0, 100*(i+1), 2000+i))
	}
	assert.Len(t, fileSizes(t, parent), 1)
	assert.Len(t, fileSizes(t, dir), len(names)+1)

	old := kind(t, s, "metrics")
	require.NoError(t, s.DropKind("metrics"))
	assert.Len(t, fileSizes(t, dir), len(names))
	require.ErrorIs(t, s.DropKind("metrics"), kv.ErrNotFound)
	_, err = s.Kind("metrics")
	require.ErrorIs(t, err, kv.ErrNotFound)
	assert.Zero(t, length(t, kind(t, s, "metrics")))
	for i, err := range everyCall(old) {
		require.ErrorIs(t, err, kv.ErrDropped, "call %d", i)
	}
	require.NoError(t, s.Close())
	for i, err := range everyCall(old) {
		require.ErrorIs(t, err, kv.ErrClosed, "call %d", i)
	}
}

// everyCall returns the error of each of a kind's methods.
func everyCall(k *kv.Kind) []error {
	key, errs := testkit.Key(1), make([]error, 16)
	errs[0] = k.Set(key, []byte("1"))
	_, errs[1] = k.Get(nil, key)
	_, _, errs[2] = k.GetVersion(nil, key)
	errs[3] = k.View(key, func([]byte) error { return nil })
	var ref *kv.Ref
	if ref, errs[4] = k.Acquire(key); ref != nil {
		ref.Release()
	}
	_, errs[5] = k.SetIfAbsent(key, nil, 0)
	_, errs[6] = k.CompareAndSwap(key, nil, 1<<40, 0)
	_, errs[7] = k.CompareAndDelete(key, 1<<40)
	_, errs[8] = k.Add([]byte("sum"), 1)
	errs[9] = k.Touch(key, 0)
	_, errs[10] = k.Len()
	for _, errs[11] = range k.All(nil) {
		continue
	}
	for _, errs[12] = range k.Keys(nil) {
		continue
	}
	_, errs[13] = k.Stat(key)
	errs[14], errs[15] = k.Delete(key), k.Clear()
	return errs
}

func TestBadKindsAreRefused(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 8 * MiB})
	kindWith(t, s, "kept", kv.KindOptions{Kept: true})
	for cause, opts := range map[string]kv.KindOptions{
		"DiskQuota is 5 B": {DiskQuota: 5}, "DiskQuota is -1 B": {DiskQuota: -1}, "the kind is InRAM": {DiskQuota: MiB, InRAM: true},
	} {
		_, err := s.CreateKind("new", opts)
		require.ErrorContains(t, err, cause)
	}
	_, err := s.CreateKind("kept", kv.KindOptions{})
	require.ErrorContains(t, err, "it exists with {Kept:true")
	_, err = s.CreateKind(strings.Repeat("x", 4097), kv.KindOptions{})
	require.ErrorIs(t, err, kv.ErrTooLarge)
	for err = nil; err == nil; {
		infos, _ := s.Kinds()
		_, err = s.CreateKind(fmt.Sprint(len(infos)), kv.KindOptions{InRAM: true})
	}
	require.ErrorContains(t, err, "at most 85 kinds")
}

func TestDropRacesEveryCall(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true})
	bystander := kind(t, s, "bystander")
	var current atomic.Pointer[kv.Kind]
	var stop atomic.Bool
	var wg sync.WaitGroup
	current.Store(kind(t, s, "racing"))
	for range 3 {
		wg.Go(func() {
			for i := 2; !stop.Load(); i++ {
				k := current.Load()
				errs := []error{k.Set(testkit.Key(i), make([]byte, 3000))}
				if i%500 == 0 {
					errs = everyCall(k)
				}
				if i := slices.IndexFunc(errs, func(err error) bool {
					return err != nil && !errors.Is(err, kv.ErrDropped) && !errors.Is(err, kv.ErrNotFound)
				}); i >= 0 {
					t.Error(errs[i])
				}
			}
		})
	}
	for i := range testkit.Steps(100) {
		setAll(t, bystander, 0, 100, 1000+i, 0)
		require.NoError(t, s.DropKind("racing"))
		current.Store(kind(t, s, "racing"))
	}
	stop.Store(true)
	wg.Wait()
	require.NoError(t, s.DropKind("racing"))
	assert.EqualValues(t, length(t, bystander), s.Stats().Entries)
}

// lossesAreCounted allows for evictions that are going on in the background.
func lossesAreCounted(t *testing.T, k *kv.Kind, keys int, evictions func() int64) {
	t.Helper()
	assert.Eventually(t, func() bool {
		n, _ := k.Len()
		return n < int64(keys) && int64(keys)-n == evictions()
	}, testkit.Hang, time.Millisecond)
}

func TestKindInRAMIsNeverSwapped(t *testing.T) {
	dir := t.TempDir()
	s := open(t, kv.Options{Memory: 4 * MiB, Dir: dir, Disk: 32 * MiB, BufferedIO: true})
	kept, cache := kindWith(t, s, "kept", kv.KindOptions{Kept: true, InRAM: true}), kindWith(t, s, "cache", kv.KindOptions{InRAM: true})
	setAll(t, kept, 0, 1000, 1000, 0)
	setAll(t, cache, 0, 10000, 1000, 0)
	assert.Len(t, fileSizes(t, dir), 1, "the store's own")
	lossesAreCounted(t, cache, 10000, func() int64 { return s.Stats().Evictions.MemoryFull })
	flood(t, s)
	before := s.Stats().DiskHits
	require.NoError(t, holdsAll(kept, 0, 1000, 1000))
	assert.Equal(t, before, s.Stats().DiskHits)
}

func TestQuotaHoldsAndSparesTheOthers(t *testing.T) {
	for _, quota := range []int64{MiB, 10 * MiB} {
		for _, size := range []int{200, 4 * KiB, 100 * KiB} {
			dir, fs := t.TempDir(), new(faultfs.FS)
			s := open(t, kv.Options{Memory: 4 * MiB, Dir: dir, Disk: 256 * MiB, BufferedIO: true, Seams: seam.Set{FS: fs}})
			greedy, other := kindWith(t, s, "greedy", kv.KindOptions{DiskQuota: quota}), kind(t, s, "other")
			setAll(t, other, 0, 1000, 4*KiB, 0)
			var most atomic.Int64
			fs.SetHook(func(op faultfs.Op, _ int) error {
				if op == faultfs.Write {
					most.Store(max(most.Load(), fileSizes(t, dir)[0]))
				}
				return nil
			})
			keys := 20 * MiB / size
			setAll(t, greedy, 0, keys, size, 0)
			require.NoError(t, s.Check()) // waits for the write in progress
			assert.LessOrEqual(t, max(most.Load(), fileSizes(t, dir)[0]), quota)
			assert.Greater(t, most.Load(), quota/2)
			lossesAreCounted(t, greedy, keys, func() int64 { return s.Stats().Evictions.DiskFull })
			require.NoError(t, holdsAll(greedy, keys-3*MiB/(size+200), keys, size), "the newest stay")
			require.NoError(t, holdsAll(other, 0, 1000, 4*KiB))
		}
	}
}

func TestDiskLimitHoldsAsKindsTakeOverFromEachOther(t *testing.T) {
	const disk = 16 * MiB
	dir, fs := t.TempDir(), new(faultfs.FS)
	s := open(t, kv.Options{Memory: 4 * MiB, Dir: dir, Disk: disk, BufferedIO: true, Seams: seam.Set{FS: fs}})
	var most atomic.Int64
	fs.SetHook(func(op faultfs.Op, _ int) error {
		if op != faultfs.Read { // only the writer changes the files, and it is in here
			most.Store(max(most.Load(), diskUsed(t, dir)))
		}
		return nil
	})
	setAll(t, kind(t, s, "first"), 0, 6000, 4*KiB, 0)
	for i := range 40 {
		setAll(t, kind(t, s, fmt.Sprint(i)), 0, 10+i*i/2, 4*KiB, 0)
	}
	require.NoError(t, s.Check())
	assert.LessOrEqual(t, max(most.Load(), diskUsed(t, dir)), int64(disk))
	assert.Greater(t, s.Stats().Disk.Live, int64(disk*3/4))
}

func TestManySmallQuotasTakeOverwritesAndLoseNothing(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), testkit.Rand(t)
	s := open(t, kv.Options{Memory: 4 * MiB, Dir: dir, Disk: 256 * MiB, BufferedIO: true})
	const keys, size = 300, 2000
	kinds := make([]*kv.Kind, 24)
	for i := range kinds {
		kinds[i] = kindWith(t, s, fmt.Sprint(i), kv.KindOptions{Kept: i%2 == 0, DiskQuota: MiB})
		setAll(t, kinds[i], 0, keys, size, 0)
	}
	for range 10 * keys * len(kinds) { // enough to go through a whole segment
		i := rng.IntN(keys)
		setAll(t, kinds[rng.IntN(len(kinds))], i, i+1, size, 0)
	}
	for _, k := range kinds {
		require.NoError(t, holdsAll(k, 0, keys, size))
	}
	require.NoError(t, s.Check())
	assert.LessOrEqual(t, slices.Max(fileSizes(t, dir)), int64(MiB))
}

func TestKindsWorkWithoutHolePunchingWhileThereIsRoom(t *testing.T) {
	fs := new(faultfs.FS)
	fs.Fail(faultfs.Punch, syscall.EOPNOTSUPP)
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 128 * MiB, BufferedIO: true, Seams: seam.Set{FS: fs}})
	first, second := kind(t, s, "first"), kind(t, s, "second")
	setAll(t, first, 0, 4000, 4000, 0)
	require.NoError(t, first.Clear())
	setAll(t, second, 0, 4000, 4000, 0)
	require.NoError(t, holdsAll(second, 0, 4000, 4000))
}

func TestScratchStoreRemovesItsFilesThoughReadsFail(t *testing.T) {
	dir, fs := t.TempDir(), new(faultfs.FS)
	s := open(t, kv.Options{Memory: 4 * MiB, Dir: dir, Disk: 8 * MiB, Scratch: true, Seams: seam.Set{FS: fs}})
	kind(t, s, "")
	fs.Fail(faultfs.Read, syscall.EIO)
	require.NoError(t, s.Close())
	assert.Empty(t, fileSizes(t, dir))
}
