//go:build linux

package faults

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/build"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// revive opens a store that is closed or has been killed. After a few tries it lifts the faults.
func (r *rig) revive() {
	r.t.Helper()
	if r.store != nil && r.fs.Killed() {
		r.kill()
	}
	hook := r.hook
	defer func() { r.setHook(hook) }()
	for tries := 0; r.store == nil; tries++ {
		if tries == 5 {
			r.hook = nil
		}
		err := r.tryOpen()
		if err == nil && r.fs.Killed() {
			r.kill()
		}
		require.True(r.t, err == nil || tries < 5, "Open with no faults: %v", err)
	}
}

// tryFlush and the other steps of a schedule may fail, since each can meet a fault.
func (r *rig) tryFlush() {
	if r.store.Flush() == nil && !r.fs.Killed() && r.opts.Shared == "" {
		r.noteFlush()
	}
}

func (r *rig) tryReopen() {
	if _ = r.tryClose(); r.fs.Killed() {
		r.forgetUnflushed()
	}
	r.revive()
}

// fixedWorkload makes every sort of call on the disk: it swaps, streams, compacts, flushes, saves, loads, scans and migrates.
func (r *rig) fixedWorkload() {
	write := func(from, to, step int) {
		for i := from; i < to; i += step {
			_ = r.set(address{[]string{cache, kept}[i%8/7], i}, 30*KiB, 0)
			r.revive()
		}
	}
	r.revive()
	if ballast, err := r.store.CreateKind("ballast", kv.KindOptions{Kept: true, InRAM: true}); err == nil { // so that less data makes it swap
		for i := 0; ballast.Set(testkit.Key(i), make([]byte, 30*KiB)) == nil; {
			i++
		}
	}
	write(0, 40, 1)
	for _, a := range []address{{cache, 5}, {kept, 51}} { // the first is overwritten below, and the second stays
		_ = r.stream(a, 70*KiB, 0)
		r.revive()
	}
	for i := range 8 { // round the quota
		_ = r.set(address{quota, min(i, 1)}, 110*KiB, 0)
		r.tryFlush()
		r.revive()
	}
	write(0, 40, 5)
	_ = r.delete(address{kept, 7})
	r.tryReopen()
	write(1, 12, 5)
	r.kill()
	r.revive()
	r.opts.Disk *= 128
	r.tryReopen()
}

func TestEachCallOnTheDiskFailsInTurn(t *testing.T) {
	for _, fault := range []error{syscall.EIO, faultfs.ErrKilled} {
		t.Run(fault.Error(), func(t *testing.T) {
			noLeaks(t)
			var next, reached atomic.Int64
			stride := int64(1)
			if build.Race || build.Invariants {
				stride = 11
			} else if testkit.Steps(1) == 1 { // -soak tries them all
				stride = 5
			}
			next.Store(-testkit.Rand(t).Int64N(stride))
			t.Run("calls", func(t *testing.T) {
				for range 2 {
					t.Run("worker", func(t *testing.T) {
						for t.Parallel(); failCall(t, next.Add(stride), fault); {
							reached.Add(1)
						}
					})
				}
			})
			assert.Greater(t, reached.Load()*stride, int64(200))
			outcome(t, "%d calls; no wrong answer, and no kept entry lost", reached.Load())
		})
	}
}

// failCall runs the fixed workload with a fault at call n, and reports whether there were that many.
func failCall(t *testing.T, n int64, fault error) bool {
	t.Helper()
	r := newRig(t, kv.Options{Memory: 4 * MiB, Disk: 128 * MiB, BufferedIO: true})
	defer r.discard()
	var calls atomic.Int64
	var failed atomic.Value
	r.hook = func(op faultfs.Op, _ int) error {
		if op == faultfs.Buffered || calls.Add(1) != n {
			return nil
		}
		if failed.Store(op); errors.Is(fault, faultfs.ErrKilled) {
			r.current.Load().Kill()
		}
		return fault
	}
	r.fixedWorkload()
	r.setHook(nil)
	r.revive()
	lost := r.audit()
	switch op := failed.Load(); {
	case op == faultfs.Sync && !errors.Is(fault, faultfs.ErrKilled): // after which the marks are no proof
	case errors.Is(fault, faultfs.ErrKilled) || op == nil:
		require.Zero(t, lost, "call %d, %v\n%s", n, op, &r.log)
	default:
		require.Zero(t, r.lostKept, "call %d, %v\n%s", n, op, &r.log)
	}
	return failed.Load() != nil
}

type configuration struct {
	name          string
	opts          kv.Options
	kinds         []string
	keys, largest int
	steps         int
	shared        bool
}

var configurations = []configuration{
	{"buffered", kv.Options{Memory: 4 * MiB, Disk: 8 * MiB, BufferedIO: true}, []string{cache}, 250, 64 * KiB, 900, false},
	{"direct", kv.Options{Memory: 4 * MiB, Disk: 8 * MiB}, []string{cache, kept}, 60, 128 * KiB, 400, false},
	{"small values", kv.Options{Memory: 4 * MiB, Disk: MiB, BufferedIO: true}, []string{cache}, 2000, 600, 4000, false},
	{"full disk", kv.Options{Memory: 4 * MiB, Disk: 3 * MiB, BufferedIO: true}, []string{cache, quota}, 40, 600 * KiB, 200, false},
	{"three kinds", kv.Options{Memory: 4 * MiB, Disk: 12 * MiB, BufferedIO: true}, []string{cache, kept, quota}, 100, 64 * KiB, 900, false},
	{"colliding hashes", kv.Options{Memory: 4 * MiB, Disk: 8 * MiB, BufferedIO: true, Seams: seam.Set{LostHashBits: 1<<58 - 1}}, []string{cache}, 150, 64 * KiB, 500, false},
	{"colliding hashes taken for keys", kv.Options{Memory: 4 * MiB, Disk: 8 * MiB, BufferedIO: true, Seams: seam.Set{LostHashBits: 1<<57 - 1, TrustLostHashBits: true}}, []string{cache}, 150, 64 * KiB, 500, false},
	{"three evictors, full disk", kv.Options{Memory: 4 * MiB, Disk: 4 * MiB, BufferedIO: true, Seams: seam.Set{Evictors: 3}}, []string{cache, kept, quota}, 100, 64 * KiB, 900, false},
	{"surveyed table, full disk", kv.Options{Memory: 4 * MiB, Disk: 4 * MiB, BufferedIO: true, Seams: seam.Set{SmallTable: 4}}, []string{cache, kept, quota}, 100, 64 * KiB, 900, false},
	{"shared", kv.Options{Memory: 4 * MiB, Disk: 8 * MiB, BufferedIO: true}, []string{cache}, 250, 64 * KiB, 700, true},
}

func TestRandomSchedules(t *testing.T) {
	noLeaks(t)
	seed := testkit.Seed(t)
	for i, c := range configurations {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			var runs, faults, served int64
			for n := i; n < max(testkit.Steps(*schedules), len(configurations)); n += len(configurations) {
				f, s := c.run(t, rand.New(rand.NewPCG(seed, uint64(n))))
				assert.Positive(t, f, "schedule %d met no fault", n)
				runs, faults, served = runs+1, faults+f, served+s
			}
			outcome(t, "%d schedules, %d faults, %d entries back from restarts; no wrong answer", runs, faults, served)
		})
	}
}

// run returns the number of faults, and of the entries that restarts brought back.
func (c configuration) run(t *testing.T, rng *rand.Rand) (met, restored int64) {
	t.Helper()
	r := newRig(t, c.opts)
	defer r.discard()
	if r.rng, r.disk = rng, new(faultfs.Disk); c.shared {
		r.opts.Shared = filepath.Join(filepath.Dir(r.opts.Dir), "shared")
	}
	r.opts.Compress = rng.IntN(2) == 0
	var mu sync.Mutex
	var overdue atomic.Bool
	var faults atomic.Int64
	hookRNG, odds := rand.New(rand.NewPCG(rng.Uint64(), 0)), 40<<rng.IntN(5)
	r.hook = func(op faultfs.Op, _ int) error {
		mu.Lock()
		defer mu.Unlock()
		if hookRNG.IntN(odds) > 0 && !overdue.Swap(false) {
			return nil
		}
		faults.Add(1)
		choices := []error{syscall.EIO, syscall.ENOSPC, syscall.EMFILE, faultfs.ErrShort, faultfs.ErrTorn, faultfs.ErrKilled, faultfs.ErrFlipped, faultfs.ErrLost}
		if op == faultfs.WriteMeta { // no store can tell if both copies of a header are said to be written, and are not
			choices = choices[:len(choices)-1]
		}
		fault := choices[hookRNG.IntN(len(choices))]
		if errors.Is(fault, faultfs.ErrKilled) && !c.shared {
			r.current.Load().Kill()
		}
		return fault
	}
	r.revive()
	for n := range c.steps {
		before := r.store
		if n == c.steps/2 && faults.Load() == 0 { // long odds can spare a whole schedule, which would then show nothing
			overdue.Store(true)
			r.tryReopen()
		}
		c.step(r)
		if r.revive(); r.store != before {
			restored += r.store.Stats().Start.Entries
		}
	}
	r.setHook(nil)
	r.revive()
	r.audit()
	if blocks, _ := r.usage(); blocks > r.opts.Disk {
		require.Fail(t, fmt.Sprintf("the files take %d B of %d B", blocks, r.opts.Disk))
	}
	return faults.Load(), restored
}

func (c configuration) step(r *rig) {
	a := address{c.kinds[r.rng.IntN(len(c.kinds))], r.rng.IntN(c.keys)}
	switch roll := r.rng.IntN(100); {
	case r.rng.IntN(c.keys*len(c.kinds)) == 0:
		c.upset(r)
	case r.rng.IntN(c.keys/2) == 0:
		r.tryFlush()
	case r.rng.IntN(c.steps) < streamSteps:
		a.key %= streamKeys
		r.streamStep(a, roll)
	case roll < 50:
		size := r.rng.IntN(c.largest)
		if old := r.want[a]; old != nil && r.rng.IntN(2) == 0 {
			size = old.size // to overwrite in place
		}
		_ = r.set(a, size, time.Duration(r.rng.IntN(5)/4*r.rng.IntN(100))*time.Second)
	case roll < 58:
		_ = r.delete(a)
	case roll < 60:
		r.clock.Advance(time.Second)
	default:
		_ = r.get(a)
	}
}

const (
	streamKeys  = 3  // the first keys of each kind take streams too
	streamSteps = 40 // about how many of a schedule's steps are for those
)

func (r *rig) streamStep(a address, roll int) {
	switch size := 48*KiB + r.rng.IntN(150*KiB); {
	case roll < 40:
		_ = r.stream(a, size, time.Duration(r.rng.IntN(5)/4*r.rng.IntN(100))*time.Second)
	case roll < 50:
		r.breakStream(a, size)
	case roll < 55:
		_ = r.delete(a)
	case roll < 70:
		_ = r.get(a)
	default:
		_ = r.getWith(a, r.readStream)
	}
}

// upset ends the store in one way or another.
func (c configuration) upset(r *rig) {
	switch r.rng.IntN(7) {
	case 0, 1:
		r.kill()
	case 2:
		r.kill()
		r.reboot()
	case 3:
		_ = r.tryClose()
		r.reboot()
	case 4:
		r.kill()
		if !c.shared { // whose region outlives the volume, with all that it knows of the records
			r.remount()
		}
	default:
		_ = r.tryClose()
	}
	if !c.shared && r.rng.IntN(4) == 0 {
		r.opts.Disk, r.opts.Compress = c.opts.Disk<<(r.rng.IntN(2)*8), r.rng.IntN(2) == 0
	}
}
