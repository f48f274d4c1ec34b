package kv_test

import (
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// arena is a store with a storm of this process's in it, and children's storms to kill.
type arena struct {
	t                *testing.T
	dir              string
	evictors         int
	rng              *rand.Rand
	store            *kv.Store
	survivor, victim *storm
}

func newArena(t *testing.T, dir string, evictors int) *arena {
	t.Helper()
	a := &arena{t: t, dir: dir, evictors: evictors, rng: testkit.Rand(t), store: share(t, stormOptions(dir, evictors))}
	a.survivor, a.victim = a.storm("survivor"), a.storm("victim")
	return a
}

func (a *arena) storm(name string) *storm {
	st, err := newStorm(a.store, a.dir, name, a.rng.Uint64())
	require.NoError(a.t, err)
	return st
}

func (a *arena) start(name, point string, pass int) *testkit.Child {
	return testkit.Start(a.t, "storm", a.dir, name, a.rng.Int(), point, pass, a.evictors)
}

// during keeps the survivor at work while fn runs, and for some steps more.
func (a *arena) during(fn func()) {
	var stop atomic.Bool
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop.Store(true)
	wg.Go(func() {
		for more := 50; more > 0; {
			if err := a.survivor.step(); err != nil {
				a.t.Errorf("the survivor: %v", err)
				return
			}
			if stop.Load() {
				more--
			}
		}
	})
	fn()
}

// audit finds every acknowledged write, and no leak.
func (a *arena) audit(when string) {
	a.t.Helper()
	require.NoError(a.t, a.victim.verifyAll(), when)
	require.NoError(a.t, a.store.Check(), when)
	require.Zero(a.t, dropped(a.store), when)
	require.False(a.t, a.t.Failed(), when)

	kinds, err := a.store.Kinds()
	require.NoError(a.t, err)
	files, err := os.ReadDir(stormOptions(a.dir, a.evictors).Dir)
	require.NoError(a.t, err)
	require.Len(a.t, files, len(kinds), "%s: the store has a file, and so has each kind but the one in RAM", when)
}

func TestKillAtRandomMoments(t *testing.T) {
	t.Parallel()
	t.Run("one evictor", func(t *testing.T) { killAtRandomMoments(t, 1) })
	t.Run("three evictors", func(t *testing.T) { killAtRandomMoments(t, 3) })
}

func killAtRandomMoments(t *testing.T, evictors int) {
	t.Helper()
	a := newArena(t, t.TempDir(), evictors)
	kills, least := 0, testkit.Steps(50)
	for ; kills < least || kills < 20*least && a.store.Stats().Swap.BytesMoved == 0; kills++ { // a slow machine needs more to compact
		a.during(func() {
			child := a.start("victim", "", 0)
			child.Expect("ready")
			time.Sleep(time.Duration(a.rng.Int64N(int64(20 * time.Millisecond))))
			child.Kill()
		})
		a.audit("after a kill")
	}
	require.NoError(t, a.survivor.verifyAll())
	stats := a.store.Stats()
	assert.Greater(t, stats.Repairs, int64(kills/4), "the kills must land inside calls")
	assert.Positive(t, stats.Swap.BytesMoved, "the load must compact")
}

// Several die at once, some of them while they open the store or repair it.
func TestKillsInACrowd(t *testing.T) {
	a := newArena(t, t.TempDir(), 1)
	names := []string{"victim", "second"}
	second := a.storm(names[1])
	for range testkit.Steps(15) {
		a.during(func() {
			children := make([]*testkit.Child, len(names))
			for n := range 10 {
				i := n % len(names)
				if children[i] != nil {
					children[i].Kill()
				}
				children[i] = a.start(names[i], "", 0)
				time.Sleep(time.Duration(a.rng.Int64N(int64(15 * time.Millisecond))))
			}
			for _, child := range children {
				child.Kill()
			}
		})
		require.NoError(t, second.verifyAll())
		a.audit("after kills")
	}
}

// killInRepair kills one child in a call, and the next in the repair that its Open makes.
// It starts again if this process's background work has come upon the death first, and repaired it.
func (a *arena) killInRepair(p *crash.Point) {
	a.t.Helper()
	for range 10 {
		a.start("victim", crash.SlotChanging.Name, 1+a.rng.IntN(100)).Killed()
		child := a.start("victim", p.Name, 1)
		if opened := child.Speaks(); !opened {
			child.Killed()
			return
		}
		child.Kill()
		a.audit(p.Name)
	}
	a.t.Fatal("no child came to", p.Name)
}

func TestKillAtEveryPoint(t *testing.T) {
	t.Parallel()
	arenas, rng := []*arena{newArena(t, t.TempDir(), 1), newArena(t, t.TempDir(), 3)}, testkit.Rand(t)
	for _, p := range crash.Points {
		layer, _, _ := strings.Cut(p.Name, ":")
		if p == crash.FileClaimed || p == crash.FileBuilt || layer == "arena" || layer == "restart" || layer == "collect" {
			continue // they have tests of their own
		}
		first := rng.IntN(len(arenas))
		for round := range max(testkit.Steps(2), 1) {
			a := arenas[(first+round+round/2)%len(arenas)] // both in two rounds, and both in both ways in four
			t.Log("until", p.Name, "with evictors:", a.evictors)
			repairs := a.store.Stats().Repairs
			kill := func() { a.start("victim", p.Name, 1+a.rng.IntN(3)).Killed() }
			switch {
			case strings.HasPrefix(p.Name, "repair"):
				a.killInRepair(p)
			case round%2 == 0:
				a.during(kill)
			default:
				kill() // and the audit's reads are the first to meet what it left
			}
			a.audit(p.Name)
			require.Greater(t, a.store.Stats().Repairs, repairs, p.Name)
		}
	}
	for _, a := range arenas {
		require.NoError(t, a.survivor.verifyAll())
	}
}

func TestKillWhileMakingTheStore(t *testing.T) {
	for _, p := range []*crash.Point{crash.FileClaimed, crash.FileBuilt} {
		dir := t.TempDir()
		testkit.Start(t, "storm", dir, "victim", 1, p.Name, 1, 1).Killed()
		_, err := kv.Open(kv.Options{Shared: stormOptions(dir, 1).Shared})
		require.ErrorIs(t, err, os.ErrNotExist)
		a := newArena(t, dir, 1)
		a.during(func() {})
		a.audit(p.Name)
	}
}

// dieRole takes a store, a crash point and a job for the kind called "".
func dieRole(args []string) error {
	s, k, err := join(args[0])
	if err != nil {
		return err
	}
	dieAt(args[1], 1)
	if args[2] == "drop" {
		return s.DropKind("")
	}
	for i := 0; err == nil; i++ {
		err = k.Set(testkit.Key(-1-i%100), make([]byte, 100*KiB))
	}
	return err
}

// The frame of a record that was cut short is valid, so a scan steps over the whole of its place.
func TestRecordCutShortHidesNoOthersFromCompaction(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 4*MiB, 64*MiB)
	s := share(t, opts)
	k := kindWith(t, s, "", kv.KindOptions{Kept: true})
	const rounds, keys, size = 8, 1000, 3000
	for round := range rounds {
		testkit.Start(t, "die", opts.Shared, crash.RecordCut.Name, "set").Killed()
		require.NoError(t, s.Check())
		setAll(t, k, round*keys, (round+1)*keys, size, 0)
	}
	for i := 0; i < rounds*keys; i += 2 {
		require.NoError(t, k.Delete(testkit.Key(i)))
	}
	setAll(t, kind(t, s, "filler"), 0, 20000, 4*KiB, 0)
	require.Positive(t, s.Stats().Swap.BytesMoved)
	for i := 1; i < rounds*keys; i += 2 {
		require.NoError(t, holdsAll(k, i, i+1, size))
	}
}

func TestHalfDroppedKindAnswersNothing(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 4*MiB, 0)
	k := kind(t, share(t, opts), "")
	setAll(t, k, 0, 100, 10, 0)
	testkit.Start(t, "die", opts.Shared, crash.SlotRemoved.Name, "drop").Killed()
	for i := range 100 {
		require.ErrorIs(t, holdsAll(k, i, i+1, 10), kv.ErrDropped)
	}
}

func TestThousandsOfWaitersAreAbandonedTogether(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 4*MiB, 0)
	s := share(t, opts)
	k := kind(t, s, "")
	testkit.Start(t, "die", opts.Shared, crash.Withdrawn.Name, "set").Killed()
	var wg sync.WaitGroup
	for i := range testkit.Steps(3000) {
		wg.Go(func() { assert.NoError(t, k.Set(testkit.Key(i), make([]byte, 20*KiB))) })
	}
	wg.Wait()
	assert.EqualValues(t, 1, s.Stats().Repairs)
}
