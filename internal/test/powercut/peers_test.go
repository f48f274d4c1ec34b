//go:build linux

package powercut

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

func TestMain(m *testing.M) { testkit.Roles{"peer": peerRole, "clear": clearRole}.Main(m) }

var peerConfig = config{disk: MiB, shared: true}

// peerStep returns the peer's nth write, or false if that step is a Flush. They leave segments that have to be compacted.
func peerStep(n int) (a address, v value, isWrite bool) {
	a, v = address{[]string{cache, kept}[n/3%2], 0}, value{1<<20 + n, 100 * KiB, clock.Never}
	if n%3 == 0 {
		a.key, v.size = 1+n/3, 3*KiB
	}
	return a, v, n%3 != 2
}

// peerRole joins a rig's store, and takes steps until it kills itself. It leaves its calls in one file, and in another the
// position at which each step returned. It takes the rig's root, a crash point or a faultfs.Op, and the pass to die at.
func peerRole(args []string) error {
	r := &rig{root: args[0], config: peerConfig, model: model{journal: new(faultfs.Journal)}}
	calls, errCalls := os.Create(filepath.Join(r.root, "calls"))
	steps, errSteps := os.Create(filepath.Join(r.root, "steps"))
	passesLeft, errPass := strconv.ParseInt(args[2], 10, 64)
	r.journal.Export(calls)
	r.newFS()
	if err := errors.Join(errCalls, errSteps, errPass, r.openHandle()); err != nil {
		return err
	}
	pass := func(name string) {
		if name == args[1] && atomic.AddInt64(&passesLeft, -1) == 0 {
			r.fs.Kill() // so that no call is left out of the file
			_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
			select {}
		}
	}
	for _, p := range crash.Points {
		p.Hook = func() { pass(p.Name) }
	}
	r.fs.SetHook(func(op faultfs.Op, _ int) error {
		pass(string(op))
		return nil
	})
	if err := r.store().Flush(); err != nil { // which makes the live bitmap again, if that has gone
		return err
	}
	for n := range 300 {
		if err := r.takePeerStep(n); err != nil {
			return err
		}
		fmt.Fprintln(steps, r.journal.Len())
	}
	return errors.New("it never came to the point")
}

func (r *rig) takePeerStep(n int) (err error) {
	a, v, isWrite := peerStep(n)
	if !isWrite {
		return r.store().Flush()
	}
	var k *kv.Kind
	if k, err = r.kind(a.kind); err != nil {
		return err
	}
	if n/6%2 == 0 { // so that plain values and large objects replace each other
		return k.Set(testkit.Key(a.key), v.bytes())
	}
	_, err = k.SetFrom(testkit.Key(a.key), testkit.Stream(v.bytes()), 0)
	return err
}

// runPeer runs a peer until it dies, and adds what it did to the journal and the model.
func (r *rig) runPeer(point string, pass int) {
	r.t.Helper()
	testkit.Start(r.t, "peer", r.root, point, pass).Killed()
	calls, errCalls := os.ReadFile(filepath.Join(r.root, "calls"))
	steps, errSteps := os.ReadFile(filepath.Join(r.root, "steps"))
	start := r.journal.Len()
	r.must(errors.Join(errCalls, errSteps, r.journal.Import(bytes.NewReader(calls))))
	begun := start
	for n, line := range strings.Split(string(steps), "\n") {
		returned := never // for the last, which is empty
		if position, err := strconv.Atoi(line); err == nil {
			returned = start + position
		}
		if a, v, isWrite := peerStep(n); isWrite {
			r.add(a, v, begun, returned)
		} else {
			for _, h := range r.keys {
				h[len(h)-1].flushed = min(h[len(h)-1].flushed, returned)
			}
		}
		begun = returned
	}
}

// A process dies with a record half moved, say, or half way through a batch of the bitmap. The others repair the store and go on.
func TestCutsAfterAProcessIsKilled(t *testing.T) {
	for point, passes := range map[string]int{
		crash.RecordDoubled.Name: 3, crash.RecordsCopied.Name: 2, crash.RecordFreed.Name: 8, crash.RecordCut.Name: 4,
		crash.EntryReplaced.Name: 4, crash.Saving.Name: 8, string(faultfs.Sync): 20, string(faultfs.WriteMeta): 40,
		crash.ChunksStored.Name: 4, crash.ChunksFreed.Name: 4,
	} {
		t.Run(point, func(t *testing.T) {
			rng := testkit.Rand(t)
			for range max(testkit.Steps(1), 1) {
				r := start(t, peerConfig)
				r.runPeer(point, 1+rng.IntN(passes))
				cuts := []int{r.journal.Len()}
				for _, a := range r.addresses() {
					values, err := r.read(a, false)
					r.must(err)
					r.settle(a, values, false)
				}
				steps := []func(){func() { r.must(r.flush()) }, r.overwriteAll}
				for _, i := range rng.Perm(len(steps)) {
					steps[i]()
					cuts = append(cuts, r.journal.Len())
				}
				r.must(r.store().Check()) // which also notices a process that has died with no lock held
				require.Positive(t, r.store().Stats().Repairs)
				r.kill()
				replay := r.journal.Replay()
				for _, p := range cuts {
					r.must(r.checkCut(replay, p, faultfs.LoseAll, rng))
					r.must(r.checkCut(replay, p, faultfs.Losses[1+rng.IntN(len(faultfs.Losses)-1)], rng))
				}
				r.discard()
			}
		})
	}
}

func (r *rig) overwriteAll() {
	r.t.Helper()
	for _, a := range r.addresses() {
		if a.key != kindItself {
			r.must(r.set(a, 100, 0))
		}
	}
}

// clearRole dies as it drops the first entry of the cache, before it has made any call on the files.
func clearRole(args []string) error {
	r := &rig{root: args[0], config: peerConfig, model: model{journal: new(faultfs.Journal)}}
	r.newFS()
	if err := r.openHandle(); err != nil {
		return err
	}
	crash.Invalidated.Hook = func() {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	}
	k, err := r.kind(cache)
	if err != nil {
		return err
	}
	return k.Clear()
}

func TestFlushSavesAnEntryThatADeadProcessHadHalfDropped(t *testing.T) {
	r := start(t, peerConfig)
	r.fill(cache, 0, 4, 900, 0)
	r.must(r.flush())
	testkit.Start(t, "clear", r.root).Killed()
	r.must(r.flush())
	require.EqualValues(t, 1, r.store().Stats().Repairs)
	r.checkLastCut(faultfs.LoseAll)
}

func TestFlushFinishesARebuildOfTheBitmapThatADeathCutShort(t *testing.T) {
	for pass := 1; pass <= 5; pass++ {
		r := start(t, peerConfig)
		r.fill(kept, 100, 104, 900, 0)
		r.must(r.flush())
		r.deleteBitmap()
		r.runPeer(string(faultfs.WriteMeta), pass)
		r.must(r.flush())
		r.checkLastCut(faultfs.LoseAll)
		r.discard()
	}
}
