package kv_test

import (
	"io"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// Each of these points leaks something of another sort: blocks, pins, pages of the index, room on disk, or chunks.
func TestLeaksAreCollectedInTheBackground(t *testing.T) {
	t.Parallel() // it mostly waits
	a := newArena(t, t.TempDir(), 1)
	for _, p := range []*crash.Point{crash.EntryFilled, crash.EntryReplaced, crash.TabletBuilt, crash.BlocksWritten, crash.RecordsCopied, crash.ChunksStored, crash.ChunksFreed} {
		repairs := a.store.Stats().Repairs
		a.start("victim", p.Name, 1+a.rng.IntN(3)).Killed()
		other, err := kv.Open(quick(stormOptions(a.dir, a.evictors))) // which finds the death
		require.NoError(t, err)
		require.NoError(t, other.Close())
		require.Greater(t, a.store.Stats().Repairs, repairs, p.Name)

		require.Eventually(t, func() bool { return !a.store.Collecting() }, testkit.Hang, 10*time.Millisecond, p.Name)
		require.NoError(t, a.store.CheckAsItIs(), p.Name)
		a.audit(p.Name)
	}
}

// readerFunc is an io.Reader.
type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// streamRole takes a store and a crash point. It overwrites key 1 with a stream, and waits for its parent before the end of that.
func streamRole(args []string) error {
	_, k, err := join(args[0])
	if err != nil {
		return err
	}
	dieAt(args[1], 2)
	end := readerFunc(func([]byte) (int, error) {
		ready()
		return 0, io.EOF
	})
	_, err = k.SetFrom(testkit.Key(1), io.MultiReader(testkit.Stream(testkit.Value(2, 3*MiB)), end), 0)
	return err
}

// requireFreed waits for the background work to leave only so much on disk. It makes no call that could start that work.
func requireFreed(t *testing.T, s *kv.Store, live int64) {
	t.Helper()
	require.Eventually(t, func() bool { return s.Stats().Disk.Live <= live }, testkit.Hang, 10*time.Millisecond)
	require.Eventually(t, func() bool { return !s.Collecting() }, testkit.Hang, 10*time.Millisecond)
	require.NoError(t, s.CheckAsItIs())
}

func TestSurvivorsFreeTheChunksThatADeadProcessLeft(t *testing.T) {
	t.Parallel() // it mostly waits
	for name, kindOptions := range map[string]kv.KindOptions{"cache": {}, "kept": {Kept: true}} {
		t.Run(name, func(t *testing.T) {
			opts := sharedOptions(t.TempDir(), 4*MiB, 32*MiB)
			s := share(t, opts)
			k := kindWith(t, s, "", kindOptions)
			setObject(t, k, 1, 3*MiB)
			live := s.Stats().Disk.Live

			idle := together(t, 1, "stream", opts.Shared, "")[0]
			require.Eventually(t, func() bool { return s.Stats().Disk.Live > live+2*MiB }, testkit.Hang, time.Millisecond)
			require.NoError(t, s.Check(), "which waits for the stream's writes")
			require.Greater(t, s.Stats().Disk.Live, live+2*MiB, "a living process keeps its chunks")
			idle.Kill()
			requireFreed(t, s, live)
			requireStreams(t, k, testkit.Key(1), testkit.Value(1, 3*MiB))

			// This one commits, and dies when it has freed part of the old object.
			release := s.HoldMaintenance()
			busy := together(t, 1, "stream", opts.Shared, crash.ChunksFreed.Name)[0]
			busy.Tell()
			busy.Killed()
			release()
			requireFreed(t, s, live)
			requireStreams(t, k, testkit.Key(1), testkit.Value(2, 3*MiB))
			require.Equal(t, 1, length(t, k))
			require.Zero(t, dropped(s))
		})
	}
}

func TestKillWhileCollecting(t *testing.T) {
	for _, p := range []*crash.Point{crash.Collecting, crash.Collected} {
		dir := t.TempDir()
		// This process is not attached yet, or it might do the collecting itself.
		testkit.Start(t, "storm", dir, "victim", testkit.Rand(t).Int(), crash.TabletBuilt.Name, 8, 1).Killed()
		testkit.Start(t, "storm", dir, "victim", 1, p.Name, 1, 1).Killed()
		a := newArena(t, dir, 1)
		a.during(func() {})
		a.audit(p.Name)
	}
}

// A process that is stopped inside a call holds up any repair, so this would hang if the death needed one.
func TestDeathWithOnlyAReferenceStopsNoOne(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 8*MiB, 0)
	s := share(t, opts)
	k := kind(t, s, "")
	setAll(t, k, 0, 1, 1000, 0)
	reader := together(t, 1, "hold ref", opts.Shared)
	writer := together(t, 1, "hold lock", opts.Shared)
	require.NoError(t, writer[0].Signal(syscall.SIGSTOP))
	reader[0].Kill()

	require.Eventually(t, func() bool { return s.Stats().Repairs == 1 }, testkit.Hang, 10*time.Millisecond)
	require.NoError(t, writer[0].Signal(syscall.SIGCONT))
	finishAll(writer)
	require.NoError(t, k.Delete(testkit.Key(0)))
	require.NoError(t, s.CheckAsItIs(), "the reference's pin must be gone")
	require.EqualValues(t, 1, s.Stats().Repairs)
}

// hoardRole takes references to all the memory, and then dies in a call.
func hoardRole(args []string) error {
	_, k, err := join(args[0])
	for i := 0; i < 3 && err == nil; i++ {
		if err = k.Set(testkit.Key(i), make([]byte, 2*MiB)); err == nil {
			_, err = k.Acquire(testkit.Key(i))
		}
	}
	if err != nil {
		return err
	}
	dieAt(crash.EntryFilled.Name, 1)
	return k.Set([]byte("key"), nil)
}

func TestWriterDoesNotWaitForTheCollectorOfADeadProcessesPins(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 8*MiB, 0)
	s := share(t, opts)
	k := kind(t, s, "")
	defer s.HoldMaintenance()()
	testkit.Start(t, "hoard", opts.Shared).Killed()
	require.NoError(t, k.Set([]byte("key"), make([]byte, 2*MiB)))
}

func TestKindIsDroppedBeforeItsLeaksAreCollected(t *testing.T) {
	for _, p := range []*crash.Point{crash.BlocksWritten, crash.EntryFilled} {
		opts := sharedOptions(t.TempDir(), 4*MiB, 8*MiB)
		s := share(t, opts)
		kind(t, s, "")
		other := kind(t, s, "other")
		release := s.HoldMaintenance()
		testkit.Start(t, "die", opts.Shared, p.Name, "set").Killed()
		setAll(t, other, 0, 1000, 4000, 0)
		require.EqualValues(t, 1, s.Stats().Repairs)
		require.NoError(t, s.DropKind(""))
		setAll(t, other, 0, 5000, 4000, 0)
		release()
	}
}

func TestCheckAllowsForAWriterThatDiesMeanwhile(t *testing.T) {
	var kill func()
	crash.Checking.Hook = func() { kill() }
	defer func() { crash.Checking.Hook = nil }()
	opts := sharedOptions(t.TempDir(), 4*MiB, 32*MiB)
	s := share(t, opts)
	kind(t, s, "")
	writer := together(t, 1, "stream", opts.Shared, "")[0]
	require.Eventually(t, func() bool { return s.Stats().Disk.Live > 2*MiB }, testkit.Hang, time.Millisecond)

	kill = sync.OnceFunc(writer.Kill)
	require.NoError(t, s.Check())
	requireFreed(t, s, 0)
}
