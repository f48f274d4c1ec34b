//go:build linux

package powercut

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/build"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// privateAndShared runs a test for each kind of store.
func privateAndShared(t *testing.T, prefix string, test func(t *testing.T, shared bool)) {
	t.Helper()
	t.Run(prefix+"private", func(t *testing.T) { test(t, false) })
	t.Run(prefix+"shared", func(t *testing.T) { test(t, true) })
}

// checkCuts checks a cut at every step'th position from one on, so many times each, with the losses in turn.
// The race detector has little to find here, so with that it checks fewer.
func (r *rig) checkCuts(from, step, times int) {
	r.t.Helper()
	rng, replay := testkit.Rand(r.t), r.journal.Replay()
	if build.Race {
		step *= 60
	}
	turn := rng.IntN(len(faultfs.Losses))
	for p := from + rng.IntN(step); p <= r.journal.Len(); p += step {
		for range times {
			turn++
			require.NoError(r.t, r.checkCut(replay, p, faultfs.Losses[turn%len(faultfs.Losses)], rng))
		}
	}
}

// Without -soak this leaves out the calls that only fill the disk, and most of a shared store's, which are much like a private one's.
func TestCutAtEveryCall(t *testing.T) {
	for _, s := range scripts {
		privateAndShared(t, s.name+"/", func(t *testing.T, shared bool) {
			t.Helper()
			if s.shared && !shared {
				t.Skip("it needs a shared store")
			}
			r := s.record(t, shared, nil)
			t.Logf("%d calls", r.journal.Len())
			switch soak := testkit.Steps(1); {
			case soak > 1:
				r.checkCuts(0, 1, soak)
			case shared && !s.shared:
				r.checkCuts(0, 8, 1)
			case s.fillsDisk:
				r.checkCuts(r.journal.Len()/2, 1, 1)
			default:
				r.checkCuts(0, 1, 1)
			}
		})
	}
}

// A recovery changes the files, so it must be as safe to cut as anything else, and so must the writes that follow it.
func TestCutAtEveryCallAfterACut(t *testing.T) {
	for range max(testkit.Steps(1), 1) {
		for _, s := range withoutEviction {
			rng := testkit.Rand(t)
			first := s.record(t, rng.IntN(2) == 0, nil)
			half := first.journal.Len() / 2
			r := first.cut(first.journal.Replay(), half+rng.IntN(half), faultfs.LoseSectors, rng)
			r.shared, r.notDurable, r.noHoles = rng.IntN(2) == 0, false, rng.IntN(2) == 0
			r.open()
			r.outdate(0)
			r.kill()
			r.checkCuts(0, 1, 1)
			r.discard()
			first.discard()
		}
	}
}

// The first cut keeps records but not their row. If they stayed in the file, a second cut that kept the
// bits of the records written in their place, but not those records, would bring them back.
func TestRecordsThatOneCutDroppedDoNotComeBackAtTheNext(t *testing.T) {
	for _, noHoles := range []bool{false, true} {
		first := start(t, config{disk: 4 * MiB, noHoles: noHoles})
		first.fill(cache, 0, 4, 900, 0)
		first.fill(kept, 0, 4, 900, 0)
		first.must(first.flush())
		first.killInFlush()
		r := first.cut(first.journal.Replay(), first.journal.Len(), faultfs.LoseMeta, nil)
		r.open()
		r.killInFlush()
		r.checkLastCut(faultfs.LoseRecords)
		r.discard()
	}
}

// The manifest has the shared file's path. A long one takes several sectors, so a cut can tear a copy as the path changes.
func TestCutWhileTheSharedPathChangesLosesNothing(t *testing.T) {
	for _, longFirst := range []bool{false, true} {
		r := start(t, config{disk: 4 * MiB, shared: true, longPath: longFirst})
		r.fill(kept, 0, 4, 900, 0)
		r.closeForGood()
		from := r.journal.Len()
		r.longPath = !longFirst
		r.open()
		r.kill()
		rng, replay := testkit.Rand(t), r.journal.Replay()
		for i, call := range r.journal.Calls() {
			if i < from || call.Op != faultfs.Write || call.Offset >= format.HeaderSize {
				continue
			}
			for range 10 {
				require.NoError(t, r.checkCut(replay, i+1, faultfs.LoseSectors, rng))
			}
		}
		r.discard()
	}
}

// Where holes cannot be punched, a recovery counts the gaps in one kind's file as allocated. That must leave room for the other kinds.
func TestGapsThatCannotBePunchedLeaveRoomForEveryKind(t *testing.T) {
	r := start(t, config{disk: MiB})
	others := []string{kept, "a", "b", "c"}
	for _, kind := range others {
		r.must(r.createKind(kind))
		r.must(r.set(address{kind, 0}, 100, 0))
	}
	const keys = 44
	for key := range keys {
		r.must(r.set(address{cache, key}, 15*KiB, 0))
		r.must(r.flush())
	}
	for key := range keys - 1 {
		r.must(r.delete(address{cache, key}))
	}
	for _, kind := range others {
		r.must(r.set(address{kind, 1}, 50*KiB, 0))
	}
	r.close()
	r.noHoles = true
	r.open()
}

// The model has to follow a Touch of a key that a failed Clear may or may not have deleted.
func TestTouchAfterAFailedClear(t *testing.T) {
	r := start(t, config{disk: 4 * MiB})
	r.fill(cache, 0, 4, 900, 0)
	r.fill(kept, 0, 1, 900, 0)
	r.must(r.flush())
	r.fs.Fail(faultfs.Sync, syscall.EIO)
	require.Error(t, r.clear(kept)) // which leaves work for the next Clear to fail at, before it has deleted anything
	require.Error(t, r.clear(cache))
	r.fs.SetHook(nil)
	r.must(r.flush())
	for key := range 4 {
		r.must(r.touch(address{cache, key}, time.Hour))
	}
	r.readAll()
}
