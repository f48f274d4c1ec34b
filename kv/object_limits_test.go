package kv_test

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

func TestObjectsShareMemoryWithAFullIndexAndComeBackBesideIt(t *testing.T) {
	t.Parallel()
	opts := kv.Options{Memory: 4 * MiB, Disk: 256 * MiB, BufferedIO: true, Dir: t.TempDir()}
	s := open(t, opts)
	cache, kept := kind(t, s, "cache"), kindWith(t, s, "kept", kv.KindOptions{Kept: true})
	setObject(t, kept, 0, MiB)
	setAll(t, cache, 100, 300_000, 8, 0)
	require.Positive(t, s.Stats().Evictions.IndexFull)
	const objects, size = 40, 64 * KiB
	key := func(i int) []byte { return append(testkit.Key(i), make([]byte, i*i)...) } // in many size classes
	for i := 1; i < objects; i++ {
		_, err := []*kv.Kind{cache, kept}[i%2].SetFrom(key(i), stream(testkit.Value(i, size)), 0)
		require.NoError(t, err)
	}
	for range 2 {
		requireStreams(t, kept, key(0), testkit.Value(0, MiB))
		for i := 1; i < objects; i++ {
			requireStreams(t, []*kv.Kind{cache, kept}[i%2], key(i), testkit.Value(i, size))
		}
		require.NoError(t, s.Check())
		require.NoError(t, s.Close())
		s = open(t, opts)
		cache, kept = kind(t, s, "cache"), kindWith(t, s, "kept", kv.KindOptions{Kept: true})
	}
}

func TestKeptKindThatHasFilledTheIndexComesBackWithItsObjects(t *testing.T) {
	t.Parallel()
	opts := kv.Options{Memory: 4 * MiB, Disk: 256 * MiB, BufferedIO: true, Dir: t.TempDir()}
	s := open(t, opts)
	k := kindWith(t, s, "", kv.KindOptions{Kept: true})
	for i := range 40 {
		setObject(t, k, i, 64*KiB)
	}
	for i := 100; k.Set(testkit.Key(i), nil) == nil; i++ {
		require.Less(t, i, 1_000_000)
	}
	held := length(t, k)
	require.NoError(t, s.Close())
	k = kindWith(t, open(t, opts), "", kv.KindOptions{Kept: true})
	assert.Equal(t, held, length(t, k))
	requireStreams(t, k, testkit.Key(7), testkit.Value(7, 64*KiB))
}

func TestObjectsLeaveMemoryForOtherKinds(t *testing.T) {
	t.Parallel()
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 128 * MiB, BufferedIO: true})
	k, other, value := kind(t, s, ""), kind(t, s, "other"), testkit.Value(1, 64*KiB)
	var key []byte
	for i := range 400 {
		key = append(testkit.Key(i), make([]byte, 8*KiB)...)
		_, err := k.SetFrom(key, stream(value), 0)
		require.NoError(t, err)
	}
	require.NoError(t, k.Touch(key, time.Hour))
	setObject(t, other, 0, 64*KiB)
	setAll(t, kindWith(t, s, "kept", kv.KindOptions{Kept: true, InRAM: true}), 0, 100, 1000, 0)
	setAll(t, other, 1, 50_000, 1, 0)
	assert.Equal(t, 50_000, length(t, other))
}

func TestDeletingAKeptObjectReadsNothing(t *testing.T) {
	opts := kv.Options{Memory: 4 * MiB, Disk: 64 * MiB, BufferedIO: true, Dir: t.TempDir()}
	s := open(t, opts)
	setObject(t, kindWith(t, s, "", kv.KindOptions{Kept: true}), 1, 4*MiB)
	require.NoError(t, s.Close())
	s = open(t, opts)
	k, before := kindWith(t, s, "", kv.KindOptions{Kept: true}), s.Stats().Swap.BytesRead
	setObject(t, k, 1, 4*MiB)
	require.NoError(t, k.Delete(testkit.Key(1)))
	assert.Equal(t, before, s.Stats().Swap.BytesRead)
	assert.Zero(t, s.Stats().Disk.Live)
}

func TestExpiredObjectsGoBeforeLiveOnesInAScratchStore(t *testing.T) {
	now := new(testkit.Clock)
	s := open(t, kv.Options{Memory: 8 * MiB, Disk: 16 * MiB, BufferedIO: true, Scratch: true, Seams: seam.Set{Clock: now}})
	defer s.HoldMaintenance()()
	k, value := kind(t, s, ""), testkit.Value(1, 2*MiB)
	setObject(t, k, 0, MiB)
	for i := 1; i < 20; i++ {
		_, err := k.SetFrom(testkit.Key(i), stream(value), time.Second)
		require.NoError(t, err)
		now.Advance(time.Minute)
	}
	assert.Zero(t, dropped(s))
}

func TestObjectThatIsReadStaysUnderASmallQuota(t *testing.T) {
	s := open(t, kv.Options{Memory: 8 * MiB, Disk: 4 << 30, BufferedIO: true})
	k := kindWith(t, s, "", kv.KindOptions{DiskQuota: 12 * MiB})
	setObject(t, k, 0, MiB)
	for i := 1; i < 40; i++ {
		readRange(t, k, 0, 0, 100)
		setObject(t, k, i, MiB)
	}
	requireStreams(t, k, testkit.Key(0), testkit.Value(0, MiB))
	assert.LessOrEqual(t, s.Stats().Disk.Used, int64(12*MiB))
}

func TestStreamDoesNotEvictTheObjectThatItIsToReplace(t *testing.T) {
	s := open(t, kv.Options{Memory: 8 * MiB, Disk: 16 * MiB, BufferedIO: true})
	k := kind(t, s, "")
	for i := range 14 {
		setObject(t, k, i, MiB)
	}
	require.Zero(t, dropped(s))
	_, err := k.SetFrom(testkit.Key(0), stream(make([]byte, 5*MiB)), 0)
	require.ErrorIs(t, err, kv.ErrTooLarge)
	require.Positive(t, dropped(s))
	requireStreams(t, k, testkit.Key(0), testkit.Value(0, MiB))
}

func TestReaderClosesWhileItsCopyIsStuck(t *testing.T) {
	k := kind(t, open(t, kv.Options{Memory: 8 * MiB, Disk: 16 * MiB, BufferedIO: true}), "")
	setObject(t, k, 0, 2*MiB)
	r := openReader(t, k, testkit.Key(0))
	from, to := io.Pipe()
	go func() {
		_, err := io.Copy(to, r)
		to.CloseWithError(err)
	}()
	_, err := from.Read(make([]byte, 1))
	require.NoError(t, err)
	require.NoError(t, r.Close())
	_, err = io.Copy(io.Discard, from)
	require.ErrorIs(t, err, kv.ErrClosed)
}

func TestReaderGivesAValueThatNoLongerFitsInMemory(t *testing.T) {
	opts := kv.Options{Memory: 24 * MiB, Disk: 64 * MiB, BufferedIO: true, Dir: t.TempDir()}
	s := open(t, opts)
	setAll(t, kind(t, s, ""), 0, 1, 5*MiB, 0)
	require.NoError(t, s.Close())
	opts.Memory = 4 * MiB
	requireStreams(t, kind(t, open(t, opts), ""), testkit.Key(0), testkit.Value(0, 5*MiB))
}

func TestOpenWithTooLittleMemoryLosesNoKeptObject(t *testing.T) {
	t.Parallel()
	opts := kv.Options{Memory: 32 * MiB, Disk: 64 * MiB, BufferedIO: true, Dir: t.TempDir()}
	s := open(t, opts)
	k, value := kindWith(t, s, "", kv.KindOptions{Kept: true}), testkit.Value(1, 64*KiB)
	const objects = 80
	for i := range objects {
		_, err := k.SetFrom(append(testkit.Key(i), make([]byte, 60_000)...), stream(value), 0)
		require.NoError(t, err)
	}
	require.NoError(t, s.Close())
	small := opts
	small.Memory = 4 * MiB
	_, err := kv.Open(quick(small))
	require.ErrorIs(t, err, kv.ErrFull)
	assert.Equal(t, objects, length(t, kindWith(t, open(t, opts), "", kv.KindOptions{Kept: true})))
}

func TestHolesAmongKeptEntriesCostNoObject(t *testing.T) {
	s := open(t, kv.Options{Memory: 8 * MiB, Disk: 64 * MiB, BufferedIO: true})
	kept, k := kindWith(t, s, "kept", kv.KindOptions{Kept: true, InRAM: true}), kind(t, s, "")
	setAll(t, kept, 0, 3000, 1000, 0)
	for i := range 3000 {
		if i%20 != 0 {
			require.NoError(t, kept.Delete(testkit.Key(i)))
		}
	}
	for i := range 20 {
		setObject(t, k, i, 70*KiB)
	}
	assert.Zero(t, dropped(s))
}
