//go:build linux

package powercut

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/swap"
)

func start(t *testing.T, c config) *rig {
	t.Helper()
	r := newRig(t, c)
	r.open()
	return r
}

// await waits for something that another goroutine is about to do.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(testkit.Hang); !done(); time.Sleep(2 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "waiting for %s", what)
	}
}

// checkLastCut kills the store, and checks a cut at that moment with each of the losses.
func (r *rig) checkLastCut(losses ...faultfs.Loss) {
	r.t.Helper()
	r.kill()
	replay, rng := r.journal.Replay(), testkit.Rand(r.t)
	for _, loss := range losses {
		require.NoError(r.t, r.checkCut(replay, r.journal.Len(), loss, rng))
	}
}

// The clock stands still, so the maintainer makes no sync either.
func TestNewKeysCostNoSync(t *testing.T) {
	privateAndShared(t, "", func(t *testing.T, shared bool) {
		t.Helper()
		r := start(t, config{disk: 32 * MiB, shared: shared, ballast: ballast})
		opened := r.journal.Len()
		r.fill(cache, 0, 200, 8*KiB, 0)
		r.fill(kept, 0, 100, 8*KiB, 0)
		r.fill(kept, 99, 100, 8*KiB, 0) // nor does a key that is only in RAM
		r.must(r.delete(address{cache, 1000}))
		require.Positive(t, r.store().Stats().Swap.EntriesOut)
		assert.Zero(t, r.syncs(opened))
		r.must(r.flush())
		assert.Equal(t, 3, r.syncs(opened), "a Flush syncs each kind's file, and the live bitmap")
	})
}

func TestConcurrentOverwritesShareSyncs(t *testing.T) {
	privateAndShared(t, "", func(t *testing.T, shared bool) {
		t.Helper()
		const overwriters = 64
		r := start(t, config{disk: 4 * MiB, shared: shared})
		r.fill(cache, 0, overwriters+1, 100, 0)
		r.must(r.flush())
		flushed := r.journal.Len()
		r.fill(cache, overwriters, overwriters+1, 100, 0)
		require.Equal(t, 1, r.syncs(flushed), "one that is alone has a sync to itself")

		release := make(chan struct{})
		r.fs.SetHook(func(op faultfs.Op, _ int) error {
			if op == faultfs.Sync {
				<-release
			}
			return nil
		})
		var wg sync.WaitGroup
		var returned atomic.Int64
		before := r.journal.Len()
		for i := range overwriters {
			wg.Go(func() {
				defer returned.Add(1)
				assert.NoError(t, r.set(address{cache, i}, 100, 0))
			})
		}
		await(t, "all to wait for the first sync", func() bool {
			return returned.Load() > 0 || strings.Count(allStacks(), "livemap.(*Durable).Wait(") == overwriters
		})
		assert.Zero(t, returned.Load())
		close(release)
		wg.Wait()
		assert.Contains(t, []int{1, 2}, r.syncs(before), "the first, and one for all that came too late for it")
		r.checkLastCut(faultfs.LoseAll)
	})
}

func TestMaintainerSyncsWhatHasBeenSwappedOut(t *testing.T) {
	privateAndShared(t, "", func(t *testing.T, shared bool) {
		t.Helper()
		t.Parallel() // it waits for a second
		r := start(t, config{disk: 32 * MiB, shared: shared, ballast: ballast})
		opened := r.journal.Len()
		r.fill(cache, 0, 200, 8*KiB, 0)
		swapped := r.store().Stats().Swap.EntriesOut
		require.Positive(t, swapped)
		r.advance(time.Second)
		await(t, "the maintainer to sync the records, and then the bitmap", func() bool {
			var synced []string
			for _, c := range r.journal.Calls()[opened:] {
				if c.Op == faultfs.Sync {
					synced = append(synced, filepath.Ext(c.Name))
				}
			}
			i := slices.Index(synced, ".swap")
			return i >= 0 && slices.Contains(synced[i:], fileset.BitmapSuffix)
		})
		r.kill()
		next := r.cut(r.journal.Replay(), r.journal.Len(), faultfs.LoseAll, nil)
		defer next.discard()
		require.NoError(t, next.recover())
		assert.GreaterOrEqual(t, next.store().Stats().Start.Entries, swapped, "some are written before they leave RAM")
		assert.Equal(t, kv.Killed, next.store().Stats().Start.After)
	})
}

// failSync makes the nth sync from now fail, counting from 1, and returns a function that reports whether it has.
func (r *rig) failSync(n int) (failed func() bool) {
	var syncs atomic.Int64
	r.fs.SetHook(func(op faultfs.Op, _ int) error {
		if op == faultfs.Sync && syncs.Add(1) == int64(n) {
			return syscall.EIO
		}
		return nil
	})
	return func() bool { return syncs.Load() >= int64(n) }
}

func TestWriteFailsIfItsSyncDoes(t *testing.T) {
	privateAndShared(t, "", func(t *testing.T, shared bool) {
		t.Helper()
		r := start(t, config{disk: 4 * MiB, shared: shared})
		r.fill(cache, 0, 8, 100, 0)
		r.must(r.flush())
		r.fs.Fail(faultfs.Sync, syscall.EIO)
		require.ErrorIs(t, r.set(address{cache, 0}, 100, 0), syscall.EIO)
		require.ErrorIs(t, r.delete(address{cache, 1}), syscall.EIO)
		require.ErrorIs(t, r.touch(address{cache, 2}, shortTTL), syscall.EIO)
		require.ErrorIs(t, r.flush(), syscall.EIO)
		r.must(r.set(address{cache, 100}, 100, 0)) // a new key needs none
		r.readAll()

		r.fs.SetHook(nil)
		r.must(r.set(address{cache, 0}, 100, 0))
		r.must(r.flush()) // which must also bring back keys 1 and 2
		r.must(r.delete(address{cache, 1}))
		r.kill()
		r.checkCuts(0, 1, 1)
	})
}

// The system forgets what it has failed to write, so the sync that follows a failed one succeeds and proves nothing.
func TestFlushMakesUpForAFailedSync(t *testing.T) {
	for name, keys := range map[string]int{"in RAM": 4, "swapped out": 150} {
		for n, file := range []string{"records", "bitmap"} {
			t.Run(fmt.Sprintf("%s/%s", name, file), func(t *testing.T) {
				r := start(t, config{disk: 32 * MiB, shared: n == 0, ballast: ballast})
				r.fill(kept, 0, 4, 100, 0)
				r.must(r.flush())
				r.fill(kept, 4, 4+keys, 8*KiB, 0)
				require.Equal(t, keys > 4, r.store().Stats().Swap.EntriesOut > 0)
				r.failSync(1 + n)
				require.ErrorIs(t, r.flush(), syscall.EIO)
				r.must(r.flush())
				if keys > 4 {
					r.checkLastCut(faultfs.LoseAll)
					return
				}
				r.kill()
				r.checkCuts(0, 1, 1) // what the first Flush saved must be safe throughout
			})
		}
	}
}

func TestFlushSavesAgainWhatThePageCacheHasDropped(t *testing.T) {
	r := start(t, config{disk: 4 * MiB})
	opened := r.journal.Len()
	r.fill(kept, 0, 8, KiB, 0)
	r.failSync(1)
	require.ErrorIs(t, r.flush(), syscall.EIO)
	for _, c := range r.journal.Calls()[opened:] {
		if c.Op == faultfs.Write && filepath.Ext(c.Name) == ".swap" {
			f, err := os.OpenFile(filepath.Join(r.dir(), c.Name), os.O_WRONLY, 0)
			require.NoError(t, err)
			_, err = f.WriteAt(make([]byte, len(c.Data)), c.Offset)
			require.NoError(t, errors.Join(err, f.Close()))
		}
	}
	r.must(r.flush())
	r.checkLastCut(faultfs.LoseAll)
}

// The next store finds the key's bit cleared in the page cache, and so takes the key for a new one.
func TestKillAfterAFailedSyncBringsBackNothingStale(t *testing.T) {
	r := start(t, config{disk: 128 * MiB}) // whose bits are not in the same pages as its rows
	r.fill(cache, 0, 4, 200, 0)
	r.must(r.flush())
	r.fs.Fail(faultfs.Sync, syscall.EIO)
	require.ErrorIs(t, r.clear(cache), syscall.EIO)
	r.must(r.set(address{cache, 100}, 2*KiB, 0)) // which keeps the segment in use
	require.ErrorIs(t, r.flush(), syscall.EIO)
	r.kill()
	r.open()
	r.must(r.set(address{cache, 0}, 100, 0))
	r.checkLastCut(faultfs.LoseAll)
}

// The queue of changes overflows, so the bitmap on the device marks records that nothing is going to unmark.
func TestWritesFailUntilABitmapInDoubtIsMadeAgain(t *testing.T) {
	privateAndShared(t, "", func(t *testing.T, shared bool) {
		t.Helper()
		r := start(t, config{disk: 4 * MiB, shared: shared})
		r.fill(cache, 0, 1500, 16, 0)
		r.fill(kept, 0, 4, 16, 0)
		r.must(r.flush())
		r.fs.Fail(faultfs.Sync, syscall.EIO)
		require.Error(t, r.clear(cache))
		require.ErrorIs(t, r.set(address{kept, 100}, 16, 0), swap.ErrUnavailable)
		r.fs.SetHook(nil)
		r.must(r.flush())
		r.fill(cache, 0, 1500, 16, 0)
		r.checkLastCut(faultfs.LoseAll, faultfs.LoseNames)
	})
}

// A compaction syncs the file that a Flush is writing to, so it may be the one that is told of the Flush's loss.
func TestSyncThatFailsInACompactionIsMadeUpFor(t *testing.T) {
	r := start(t, config{disk: MiB})
	failed := false
	r.journal.Label = func() string {
		if !failed && strings.Contains(callSite(), "flushCopies") {
			failed = true
			r.failSync(1)
		}
		return ""
	}
	for round := 0; !failed; round++ {
		require.Less(t, round, 100, "nothing is compacted")
		r.fill(kept, 10+round, 11+round, 3*KiB, 0)
		r.fill(kept, 0, 3, 30*KiB, 0)
		if err := r.flush(); !failed {
			r.must(err)
		}
	}
	r.must(r.flush())
	r.checkLastCut(faultfs.LoseAll)
}

func TestCloseMakesUpForAFailedSync(t *testing.T) {
	for n := 1; ; n++ {
		r := start(t, config{disk: 4 * MiB, shared: true})
		r.fill(kept, 0, 4, 100, 0)
		failed := r.failSync(n)
		err := r.tryClose()
		if !failed() {
			require.NoError(t, err)
			require.Greater(t, n, 3)
			return
		}
		require.ErrorIs(t, err, syscall.EIO)
		r.open() // the shared file still has the entries
		r.close()
		r.checkLastCut(faultfs.LoseAll)
	}
}

func TestOptionsThatDoNotGoWithDurable(t *testing.T) {
	_, err := kv.Open(kv.Options{Memory: 4 * MiB, Durable: true})
	require.ErrorContains(t, err, "Options.Dir is empty, but Durable is set")
	_, err = kv.Open(kv.Options{Memory: 4 * MiB, Durable: true, Shared: filepath.Join(t.TempDir(), "shared")})
	require.ErrorContains(t, err, "Options.Dir is empty, but Durable is set")
	_, err = kv.Open(kv.Options{Memory: 4 * MiB, Dir: t.TempDir(), Disk: MiB, Durable: true, Scratch: true})
	require.ErrorContains(t, err, "Options.Durable is set, but so is Scratch")

	r := start(t, config{disk: MiB, shared: true, notDurable: true})
	_, err = kv.Open(kv.Options{Shared: r.sharedFile(), Durable: true})
	require.ErrorContains(t, err, "was made without it")
}

func TestJoiningADurableStoreNeedsNoOption(t *testing.T) {
	r := start(t, config{disk: MiB, shared: true})
	s, err := kv.Open(kv.Options{Shared: r.sharedFile(), Seams: r.options().Seams, Logger: r.options().Logger})
	require.NoError(t, err)
	require.NoError(t, errors.Join(r.handles[0].Close(), r.handles[1].Close()))
	r.handles = []handle{{s, map[string]*kv.Kind{}}}
	r.fill(cache, 0, 4, 100, 0)
	r.must(r.flush())
	r.fill(cache, 0, 2, 100, 0)
	r.checkLastCut(faultfs.LoseAll)
}

func TestRefusedWriteLeavesTheOldValueSafe(t *testing.T) {
	r := start(t, config{disk: 8 * MiB})
	r.must(r.createKind(keptQuota))
	r.fill(keptQuota, 0, 1, 900, 0)
	r.must(r.flush())
	k, err := r.kind(keptQuota)
	r.must(err)
	require.ErrorIs(t, k.Set(testkit.Key(0), make([]byte, MiB)), kv.ErrFull)
	r.checkLastCut(faultfs.LoseAll)
}
