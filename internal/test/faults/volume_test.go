//go:build linux

package faults

// These lose, freeze and fill the volume through the seams. Package mounts does the same to real file systems.

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/swap"
)

// outdateAll overwrites the even keys below n, and deletes the odd ones.
func (r *rig) outdateAll(n int) {
	r.t.Helper()
	for i := 0; i < n; i += 2 {
		require.NoError(r.t, errors.Join(r.set(address{cache, i}, 100, 0), r.delete(address{cache, i + 1})))
	}
}

func TestVolumeThatIsLostAndMountedAgainRevivesNothing(t *testing.T) {
	r := start(t, small)
	r.fill(cache, 0, 1000, 100)
	r.flush()
	synced := r.files()
	r.outdateAll(1000)
	r.kill()
	r.putFiles(synced)
	r.mount.Witnesses = []uint64{2}
	assert.Equal(t, kv.Unproven, r.open().After)
	r.audit()
	assert.Contains(t, r.log.String(), "mounted again")
}

func TestAnyWitnessOfTheSameMountingKeepsAKilledStoreWarm(t *testing.T) {
	r := newRig(t, small)
	r.mount.Witnesses = []uint64{1, 2}
	r.open()
	r.fill(cache, 0, 100, 100)
	r.flush()
	r.kill()
	r.mount.Witnesses = []uint64{3, 1}
	assert.Equal(t, kv.Killed, r.open().After)
	assert.Zero(t, r.audit())
}

func TestWithoutAWitnessOnlyCloseKeepsAnything(t *testing.T) {
	for warning, mount := range map[string]vfs.Mount{"nothing will come back after a kill": {}, "file_system=NFS": {Remote: "NFS"}} {
		r := newRig(t, small)
		r.mount = mount
		r.open()
		r.fill(cache, 0, 100, 100)
		assert.EqualValues(t, 100, r.reopen().Entries)
		assert.Contains(t, r.log.String(), warning)
		require.ErrorIs(t, r.store.Flush(), errors.ErrUnsupported)
		r.kill()
		assert.Equal(t, kv.Unproven, r.open().After)
	}
}

func TestMarksThatFailToBeWrittenBackAreMadeAgain(t *testing.T) {
	r := start(t, small)
	r.fill(cache, 0, 1000, 100)
	r.flush()
	onTheDevice, err := os.ReadFile(r.path(".marks"))
	require.NoError(t, err)
	r.outdateAll(1000)
	require.NoError(t, os.WriteFile(r.path(".marks"), onTheDevice, 0o600)) // the page cache has dropped what it could not write
	var reported atomic.Bool
	r.setHook(func(op faultfs.Op, _ int) error {
		if op == faultfs.Writeback && !reported.Swap(true) {
			return syscall.EIO
		}
		return nil
	})
	r.flush()
	r.kill()
	r.open()
	assert.Zero(t, r.audit())
}

// freeze holds up every call that changes the file system, as fsfreeze does. It counts those that are waiting.
func (r *rig) freeze() (waiting *atomic.Int32, thaw func()) {
	gate, waiting := make(chan struct{}), new(atomic.Int32)
	r.fs.SetHook(func(op faultfs.Op, _ int) error {
		switch op {
		case faultfs.Write, faultfs.WriteMeta, faultfs.Punch, faultfs.Allocate, faultfs.Extend, faultfs.Truncate, faultfs.Create, faultfs.Remove:
			waiting.Add(1)
			<-gate
		}
		return nil
	})
	thaw = sync.OnceFunc(func() { close(gate) })
	r.t.Cleanup(thaw)
	return waiting, thaw
}

func TestOnlyTheWriterOfAFlushedKeyWaitsForAFrozenDisk(t *testing.T) {
	noLeaks(t)
	r := newRig(t, small)
	r.opts.DiskTimeout = testkit.Hang
	r.open()
	r.fill(cache, 0, 1000, 100)
	r.flush()
	r.fill(cache, 1000, 2000, 100)
	k := r.kinds[cache]
	waiting, thaw := r.freeze()
	done := make(chan error)
	go func() { done <- k.Set(testkit.Key(0), []byte("new")) }()
	await(t, "the writer", func() bool { return waiting.Load() > 0 })

	r.fill(cache, 1000, 2000, 90) // under every lock of the index
	assert.Zero(t, r.audit(), "and the key keeps its value for now")
	assert.Empty(t, done)
	thaw()
	require.NoError(t, <-done)
	r.kill()
	assert.EqualValues(t, 999, r.open().Entries)
}

func TestWriterGoesOnWithoutTheMarksWhenAFrozenDiskOutlastsTheTimeout(t *testing.T) {
	noLeaks(t)
	r := newRig(t, small)
	r.opts.DiskTimeout = 300 * time.Millisecond
	r.open()
	r.fill(cache, 0, 1000, 100)
	r.flush()
	_, thaw := r.freeze()
	r.outdateAll(500)
	assert.True(t, r.store.Stats().Disk.Stalled)
	assert.Zero(t, r.audit())
	thaw()
	await(t, "the disk", func() bool { return !r.store.Stats().Disk.Stalled })
	assert.NoFileExists(t, filepath.Join(r.opts.Dir, "swapcache-1.marks"))
	r.flush()
	r.kill()
	r.open()
	assert.Zero(t, r.audit())
}

func TestWritesFailWhileTheMarksCanBeNeitherWrittenNorRemoved(t *testing.T) {
	r := start(t, small)
	r.fill(cache, 0, 100, 100)
	r.flush()
	r.fail(syscall.EPERM, faultfs.WriteMeta, faultfs.Truncate, faultfs.Remove) // as chattr +i does
	require.ErrorIs(t, r.set(address{cache, 0}, 10, 0), swap.ErrUnavailable)
	require.ErrorIs(t, r.delete(address{cache, 1}), syscall.EPERM)
	assert.Zero(t, r.audit())
	r.setHook(nil)
	r.clock.Advance(time.Second)
	await(t, "the marks", func() bool { return r.set(address{cache, 0}, 10, 0) == nil })
	r.flush()
	r.kill()
	r.open()
	assert.Zero(t, r.audit())
}

func TestWriteThatFailsLeavesItsFlushedValueMarked(t *testing.T) {
	r := start(t, kv.Options{Memory: 4 * MiB, Disk: MiB, BufferedIO: true})
	r.fill(kept, 0, 10, 100)
	r.flush()
	for i := 10; r.set(address{kept, i}, 30*KiB, 0) == nil; {
		i++
	}
	require.ErrorIs(t, r.set(address{kept, 0}, 500*KiB, 0), kv.ErrFull)
	r.kill()
	r.open()
	assert.Zero(t, r.audit())
}

func TestKeyThatExpiredIsNotSetAgainUntilItsRecordIsUnmarked(t *testing.T) {
	r := start(t, small)
	a := address{cache, 0}
	require.NoError(t, r.set(a, 100, time.Minute))
	r.flush()
	r.clock.Advance(time.Minute)
	require.NoError(t, errors.Join(r.get(a), r.set(a, 200, 0)))
	r.kill()
	r.clock.Jump(-time.Hour) // which hides the time that has passed
	assert.Zero(t, r.open().Entries)
}

func TestFullFileSystemKeepsTheNewestAndGrowsAgain(t *testing.T) {
	const size = 4000
	r := start(t, kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true})
	r.fs.Capacity.Store(12 * MiB)
	r.fill(cache, 0, 9000, size)
	k, stats := r.kinds[cache], r.store.Stats()
	present := func(from, to int) (n int) {
		for i := from; i < to; i++ {
			if _, err := k.Version(testkit.Key(i)); err == nil {
				n++
			}
		}
		return n
	}
	assert.Equal(t, 2500, present(6500, 9000))
	assert.Zero(t, present(0, 2000))
	assert.Less(t, present(2000, 4000), 20, "only those that were mistaken for keys evicted before them")
	assert.Zero(t, stats.Evictions.Fault)
	assert.InDelta(t, 12*MiB, stats.Disk.Limit, MiB)
	await(t, "the log", func() bool { return strings.Contains(r.log.String(), "has no room for all of Disk") })

	r.deleteAll(9000) // they have been read, and would outlast newer ones
	r.fs.Capacity.Store(testkit.GiB)
	r.fill(cache, 9000, 16000, size)
	assert.Equal(t, 7000, present(9000, 16000))
	assert.EqualValues(t, 32*MiB, r.store.Stats().Disk.Limit)
	r.audit()
}

func TestFullFileSystemThatCannotPunchHolesKeepsTheNewest(t *testing.T) {
	r := start(t, kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true})
	r.fs.Capacity.Store(12 * MiB)
	r.setHook(func(op faultfs.Op, _ int) error {
		if op == faultfs.Punch {
			return syscall.EOPNOTSUPP
		}
		return nil
	})
	r.fill(cache, 0, 9000, 4000)
	for i := 7000; i < 9000; i++ {
		_, err := r.kinds[cache].Version(testkit.Key(i))
		require.NoError(t, err, "key %d", i)
	}
	assert.Zero(t, r.store.Stats().Evictions.Fault)
	r.audit()
}

func TestEmptiedDiskGoesBackToTheFileSystem(t *testing.T) {
	const keys, size = 6000, 4000
	for name, empty := range map[string]func(r *rig){
		"Clear, Close":  func(r *rig) { require.NoError(r.t, r.kinds[cache].Clear()); r.close() },
		"Delete, Close": func(r *rig) { r.deleteAll(keys); r.close() },
		"Delete":        func(r *rig) { r.deleteAll(keys) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, small)
			r.fill(cache, 0, keys, size)
			full, _ := r.usage()
			require.Greater(t, full, int64(16*MiB))
			empty(r)
			await(t, "the files to shrink", func() bool {
				r.clock.Advance(time.Second)
				blocks, length := r.usage()
				return blocks < full/20 && (r.store != nil || length < full/20)
			})
		})
	}
}

func TestWriteWhileTheMarksAreMadeAgainLeavesNoOldRecordMarked(t *testing.T) {
	const writers = 8
	opts := small
	opts.Seams.LostHashBits = 1 // so that each writer reads the old record, which shows how far it has come
	r := start(t, opts)
	r.fill(cache, 0, 2000, 4000)
	r.flush()
	k := r.kinds[cache]
	require.NoError(t, os.Remove(r.path(".marks")))
	growing, goOn := make(chan struct{}), make(chan struct{})
	hold := sync.OnceFunc(func() { close(growing); <-goOn })
	var reads atomic.Int32
	r.setHook(func(op faultfs.Op, _ int) error {
		if op == faultfs.Allocate {
			hold()
		}
		if op == faultfs.Read {
			reads.Add(1)
		}
		return nil
	})
	r.clock.Advance(time.Second)
	<-growing
	var wg sync.WaitGroup
	for i := range writers { // each is too large for the free memory, and so waits for the rebuild
		wg.Go(func() { assert.NoError(t, k.Set(testkit.Key(i), make([]byte, 200*KiB))) })
	}
	await(t, "the writers", func() bool { return reads.Load() >= writers })
	time.Sleep(10 * time.Millisecond) // for them to get from the old record to the wait
	close(goOn)
	wg.Wait()
	r.deleteAll(writers)
	r.flush()
	r.kill()
	r.open()
	assert.Zero(t, r.audit())
}

func TestSweepOnAFrozenDiskHoldsNoLockOfTheIndex(t *testing.T) {
	r := newRig(t, small)
	r.opts.DiskTimeout = testkit.Hang
	r.open()
	for i := range 6000 {
		require.NoError(t, r.set(address{cache, i}, 50, time.Minute))
	}
	r.flush()
	r.fill(cache, 10000, 12000, 50)
	waiting, thaw := r.freeze()
	defer thaw()
	r.clock.Advance(time.Minute)
	await(t, "the sweep", func() bool { return waiting.Load() > 0 })
	for range 20 {
		r.fill(cache, 10000, 12000, 50)
	}
	assert.False(t, r.store.Stats().Disk.Stalled, "no call has waited for the timeout")
}
