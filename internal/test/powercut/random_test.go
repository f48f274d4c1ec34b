//go:build linux

package powercut

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/swap"
)

const (
	writers       = 4
	keysPerWriter = 24
	cutsPerBoot   = 5
	bootsPerDisk  = 4
)

// randomCall makes one call on a key that belongs to the writer. Writer 0 alone has the kind "own", and so may clear it.
func (r *rig) randomCall(writer int, rng *rand.Rand) error {
	a := address{cache, writer*keysPerWriter + rng.IntN(keysPerWriter)}
	size := 8 + rng.IntN([]int{200, 4 * KiB, 32 * KiB, 48 * KiB}[rng.IntN(4)])
	switch n := rng.IntN(8); {
	case n < 2 && writer == 0:
		a.kind, size = "own", 8+size/8
	case n == 2:
		a.kind, size = kept, 8+size/8
	case n == 3 || n == 4: // a few large values, which make it compact
		a, size = address{keptQuota, writer*keysPerWriter + rng.IntN(3)}, 8+rng.IntN(32*KiB)
	case n > 5 && r.full:
		a.kind = quota
	}
	ttl := []time.Duration{0, 0, 0, shortTTL, time.Hour}[rng.IntN(5)]
	switch n := rng.IntN(100); {
	case n < 4: // each writer has one key in each of these kinds for large objects
		return r.stream(address{[]string{cache, kept}[n/3], writer * keysPerWriter}, 64*KiB+rng.IntN(20*KiB), ttl)
	case n < 65:
		return r.set(a, size, ttl)
	case n < 72:
		return r.delete(a)
	case n < 78:
		return r.touch(a, ttl)
	case n < 82:
		return r.flush()
	case n < 88 && a.kind == "own":
		return r.clear(a.kind)
	}
	return r.get(a)
}

// disturb makes calls on the disk overlap in other ways, and if failing is set makes some of the syncs fail.
func (r *rig) disturb(rng *rand.Rand, failing bool) {
	var mu sync.Mutex
	r.fs.SetHook(func(op faultfs.Op, _ int) error {
		mu.Lock()
		n := rng.IntN(100)
		mu.Unlock()
		switch {
		case op == faultfs.Sync && n < 4 && failing:
			return syscall.EIO
		case op == faultfs.Sync && n < 20:
			time.Sleep(50 * time.Microsecond)
		case n < 30:
			runtime.Gosched()
		}
		return nil
	})
}

// writeAtRandom runs the writers. If failing is set, the errors that a failed sync causes are expected. A cut may
// then lose any entry, until a Flush has succeeded after the last failure, but must still bring back nothing stale.
func (r *rig) writeAtRandom(rng *rand.Rand, failing bool) {
	r.t.Helper()
	r.must(errors.Join(r.createKind(quota), r.createKind(keptQuota), r.createKind("own")))
	if r.failing = failing; failing {
		r.unflush()
	}
	faultsBefore := r.store().Stats().Evictions.Fault
	r.disturb(rand.New(rand.NewPCG(rng.Uint64(), 0)), failing)
	var wg sync.WaitGroup
	var failure atomic.Pointer[error]
	for writer := range writers {
		rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
		wg.Go(func() {
			for range 80 {
				err := r.randomCall(writer, rng)
				expected := failing && (errors.Is(err, syscall.EIO) || errors.Is(err, swap.ErrUnavailable)) || r.full && errors.Is(err, kv.ErrFull)
				if err != nil && !expected {
					failure.Store(&err)
					return
				}
			}
		})
	}
	wg.Wait()
	r.fs.SetHook(nil)
	if err := failure.Load(); err != nil {
		r.must(*err)
	}
	if r.failing = false; failing {
		r.must(r.flush())
		r.excuseDropped(faultsBefore)
	}
	r.readAll()
}

// excuseDropped tells the model of the entries that a cache has dropped, because their swap-out needed a compaction and so
// a sync. The store must have counted each as lost to a fault since it had that count. A kept entry is never excused.
func (r *rig) excuseDropped(faultsBefore int64) {
	r.t.Helper()
	var dropped []address
	for _, a := range r.addresses() {
		if a.key == kindItself || kindOptions[a.kind].Kept || r.mayEvict(a.kind) || !r.latest(a).live(r.clock.Now()) {
			continue
		}
		values, err := r.read(a, true)
		r.must(err)
		if len(values) == 0 {
			dropped = append(dropped, a)
			r.evicted(a)
		}
	}
	counted := r.store().Stats().Evictions.Fault - faultsBefore
	require.LessOrEqual(r.t, int64(len(dropped)), counted, "LOST without being counted: %v", dropped)
}

// runOneBoot opens the store and works it. It may let entries expire, or restart the store, half way.
func (r *rig) runOneBoot(rng *rand.Rand) {
	r.t.Helper()
	r.shared, r.notDurable, r.evictors = rng.IntN(2) == 0, rng.IntN(12) == 0, 1+rng.IntN(2)
	r.compress = rng.IntN(2) == 0
	r.open()
	r.writeAtRandom(rng, false)
	switch rng.IntN(4) {
	case 0:
		r.advance(shortTTL)
	case 1:
		r.kill()
		r.open()
	case 2:
		r.close()
		r.open()
	}
	r.writeAtRandom(rng, !r.notDurable && rng.IntN(3) == 0)
	r.must(r.store().Check())
	r.kill()
}

// With -soak 25 this makes 1,000 cuts. The last of each boot's is the one that the next boot starts from.
func TestRandomCutsAmongConcurrentWriters(t *testing.T) {
	rng, cuts := testkit.Rand(t), 0
	for cuts < testkit.Steps(40) {
		r := newRig(t, []config{{disk: 2 * MiB, full: true, ballast: ballast}, {disk: 4 * MiB, ballast: ballast}}[cuts/cutsPerBoot/bootsPerDisk%2])
		r.runOneBoot(rng)
		for boot := 1; ; boot++ {
			replay, p := r.journal.Replay(), 0
			later := func() int {
				cuts++
				p += rng.IntN((r.journal.Len()-p)/2 + 1)
				return p
			}
			loss := func() faultfs.Loss { return faultfs.Losses[rng.IntN(len(faultfs.Losses))] }
			for range cutsPerBoot - 1 {
				require.NoError(t, r.checkCut(replay, later(), loss(), rng))
			}
			if boot == bootsPerDisk || cuts >= testkit.Steps(40) {
				cuts++
				require.NoError(t, r.checkCut(replay, r.journal.Len(), loss(), rng))
				break
			}
			next := r.cut(replay, later(), loss(), rng)
			t.Cleanup(next.kill)
			r.discard()
			r = next
			r.runOneBoot(rng)
		}
		r.discard()
	}
	t.Logf("%d cuts", cuts)
}
