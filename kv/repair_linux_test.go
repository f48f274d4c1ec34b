package kv_test

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// Each of these points leaks something of another sort: blocks, pins, pages of the index, or room on disk.
func TestLeaksAreCollectedInTheBackground(t *testing.T) {
	t.Parallel() // it mostly waits
	a := newArena(t, t.TempDir(), 1)
	for _, p := range []*crash.Point{crash.EntryFilled, crash.EntryReplaced, crash.TabletBuilt, crash.BlocksWritten, crash.RecordsCopied} {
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
