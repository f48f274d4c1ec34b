package kv_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// stream hides the length of a value.
func stream(value []byte) io.Reader { return struct{ io.Reader }{bytes.NewReader(value)} }

// setObject streams the value that testkit.Value gives for i, under key i.
func setObject(t *testing.T, k *kv.Kind, i, size int) {
	t.Helper()
	n, err := k.SetFrom(testkit.Key(i), stream(testkit.Value(i, size)), 0)
	require.NoError(t, err)
	require.EqualValues(t, size, n)
}

func openReader(t *testing.T, k *kv.Kind, key []byte) *kv.Reader {
	t.Helper()
	r, err := k.Reader(key)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.Close()) })
	return r
}

func requireStreams(t *testing.T, k *kv.Kind, key, want []byte) {
	t.Helper()
	r := openReader(t, k, key)
	var got bytes.Buffer
	_, err := io.Copy(&got, r)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, got.Bytes()), "the value is wrong: %d B, want %d B", got.Len(), len(want))
}

func readRange(t *testing.T, k *kv.Kind, i int, off int64, size int) []byte {
	t.Helper()
	got := make([]byte, size)
	_, err := openReader(t, k, testkit.Key(i)).ReadAt(got, off)
	require.NoError(t, err)
	return got
}

func has(t *testing.T, k *kv.Kind, i int) bool {
	t.Helper()
	_, err := k.Stat(testkit.Key(i))
	if !errors.Is(err, kv.ErrNotFound) {
		require.NoError(t, err)
	}
	return err == nil
}

// eachStore runs a test on each sort of store and kind that treats streams in a way of its own.
func eachStore(t *testing.T, test func(*testing.T, *kv.Store, *kv.Kind)) {
	t.Helper()
	for name, c := range map[string]struct {
		opts kv.Options
		kind kv.KindOptions
	}{
		"cache":      {opts: kv.Options{Memory: 8 * MiB, Disk: 64 * MiB}},
		"compressed": {opts: kv.Options{Memory: 8 * MiB, Disk: 64 * MiB, Compress: true, BufferedIO: true}},
		"kept":       {kv.Options{Memory: 8 * MiB, Disk: 64 * MiB, BufferedIO: true}, kv.KindOptions{Kept: true}},
		"quota":      {kv.Options{Memory: 8 * MiB, Disk: 16 << 30, BufferedIO: true}, kv.KindOptions{DiskQuota: 24 * MiB}},
		"vast disk":  {opts: kv.Options{Memory: 8 * MiB, Disk: 32 << 30, BufferedIO: true}},
		"RAM only":   {opts: kv.Options{Memory: 24 * MiB}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := open(t, c.opts)
			test(t, s, kindWith(t, s, "", c.kind))
		})
	}
}

func TestReaderGivesAStreamOfAnySizeBack(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, s *kv.Store, k *kv.Kind) {
		t.Helper()
		rng, key := testkit.Rand(t), []byte("key")
		for _, size := range []int{0, 1, 64*KiB - 1, 64 * KiB, 64*KiB + 1, 512 * KiB, MiB + 77, 5 * MiB} {
			value := testkit.Value(size, size)
			copy(value[size/3:], strings.Repeat("this part shrinks. ", size/60))
			n, err := k.SetFrom(key, iotest.HalfReader(iotest.DataErrReader(stream(value))), 0)
			require.NoError(t, err)
			require.EqualValues(t, size, n)
			require.Equal(t, 1, length(t, k))
			require.EqualValues(t, 1, s.Stats().Entries)
			info, err := k.Stat(key)
			require.NoError(t, err)
			require.EqualValues(t, size, info.Size)

			requireStreams(t, k, key, value)
			r := openReader(t, k, key)
			require.EqualValues(t, size, r.Size())
			if size <= 64*KiB+1 {
				require.NoError(t, iotest.TestReader(r, value))
				continue
			}
			got, err := io.ReadAll(r)
			require.NoError(t, err)
			require.True(t, bytes.Equal(value, got))
			for range 30 {
				off, part := rng.IntN(size), make([]byte, rng.IntN(400*KiB))
				n, err := r.ReadAt(part, int64(off))
				require.Equal(t, off+len(part) > size, errors.Is(err, io.EOF), err)
				require.True(t, bytes.Equal(value[off:min(off+len(part), size)], part[:n]))
			}
		}
		require.NoError(t, k.Delete(key))
		assert.Zero(t, s.Stats().Disk.Live)
		assert.Zero(t, dropped(s))
	})
}

func TestFailedStreamLeavesTheOldValueAndNoSpace(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, s *kv.Store, k *kv.Kind) {
		t.Helper()
		setObject(t, k, 1, MiB)
		live, broken := s.Stats().Disk.Live, errors.New("broken")
		for _, cause := range []error{broken, io.ErrUnexpectedEOF} {
			for _, size := range []int{0, 100, 3 * MiB} {
				n, err := k.SetFrom(testkit.Key(1), io.MultiReader(stream(make([]byte, size)), iotest.ErrReader(cause)), 0)
				require.ErrorIs(t, err, cause)
				require.EqualValues(t, size, n)
			}
		}
		require.Panics(t, func() {
			_, _ = k.SetFrom(testkit.Key(1), io.MultiReader(stream(make([]byte, MiB)), (*bytes.Reader)(nil)), 0)
		})
		assert.Equal(t, live, s.Stats().Disk.Live)
		requireStreams(t, k, testkit.Key(1), testkit.Value(1, MiB))
		assert.NoError(t, s.CheckAsItIs())
	})
}

func TestStreamMayBeAQuarterOfTheDisk(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true})
	for limit, opts := range map[int]kv.KindOptions{4 * MiB: {}, 2 * MiB: {DiskQuota: 8 * MiB}, MiB: {InRAM: true}} {
		k := kindWith(t, s, string(testkit.Key(limit)), opts)
		setObject(t, k, 1, limit)
		requireStreams(t, k, testkit.Key(1), testkit.Value(1, limit))
		setObject(t, k, 1, 10)
		_, err := k.SetFrom(testkit.Key(1), stream(make([]byte, limit+1)), 0)
		require.ErrorIs(t, err, kv.ErrTooLarge)
		n, err := k.SetFrom(testkit.Key(1), bytes.NewReader(make([]byte, limit+1)), 0)
		require.ErrorIs(t, err, kv.ErrTooLarge)
		require.Zero(t, n, "a length that is known is refused at once")
		require.NoError(t, holdsAll(k, 1, 2, 10))
	}
}

func TestWholeValueCallsOnALargeObject(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true})
	k, fits, over := kind(t, s, ""), testkit.Key(1), testkit.Key(2)
	setObject(t, k, 1, MiB)
	setObject(t, k, 2, MiB+1)
	require.NoError(t, holdsAll(k, 1, 2, MiB))
	require.NoError(t, k.View(fits, func(value []byte) error {
		assert.True(t, bytes.Equal(testkit.Value(1, MiB), value))
		return nil
	}))
	_, err := k.Get(nil, over)
	require.ErrorIs(t, err, kv.ErrTooLarge)
	_, err = k.Acquire(over)
	require.ErrorIs(t, err, kv.ErrTooLarge)
	values, err := k.GetMany([][]byte{fits, over})
	require.ErrorIs(t, err, kv.ErrTooLarge)
	require.Len(t, values[0], MiB)

	seen := map[string]int{}
	for e, err := range k.All(nil) {
		require.Equal(t, bytes.Equal(e.Key, over), errors.Is(err, kv.ErrTooLarge), err)
		seen[string(e.Key)] = len(e.Value)
	}
	require.Equal(t, map[string]int{string(fits): MiB, string(over): 0}, seen)
	for key, err := range k.Keys(nil) {
		require.NoError(t, err)
		require.Contains(t, seen, string(key))
		delete(seen, string(key))
	}
	require.Empty(t, seen)

	version, err := k.Version(over)
	require.NoError(t, err)
	swapped, err := k.CompareAndSwap(over, []byte("small"), version, 0)
	require.NoError(t, err)
	require.True(t, swapped)
	require.NoError(t, k.Clear())
	assert.Zero(t, s.Stats().Disk.Live)
}

func TestLargeObjectExpiresAndIsTouchedAsOneEntry(t *testing.T) {
	now := new(testkit.Clock)
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true, Seams: seam.Set{Clock: now}})
	k, key, value := kind(t, s, ""), testkit.Key(1), testkit.Value(1, 6*MiB)
	_, err := k.SetFrom(key, stream(value), time.Minute)
	require.NoError(t, err)
	before, _ := k.Stat(key)
	written := s.Stats().Swap.BytesWritten
	require.NoError(t, k.Touch(key, time.Hour))
	assert.Less(t, s.Stats().Swap.BytesWritten-written, int64(16*KiB))
	after, _ := k.Stat(key)
	assert.Equal(t, before.Version, after.Version)
	now.Advance(59 * time.Minute)
	requireStreams(t, k, key, value)

	now.Advance(time.Minute)
	for i := 2; i <= 5; i++ { // which fit only in the room of the first
		setObject(t, k, i, 6*MiB+512*KiB)
	}
	assert.Equal(t, kv.Evictions{Expired: 1}, s.Stats().Evictions)
	assert.Equal(t, 4, length(t, k))
}

func TestOpenReaderGivesItsOwnVersionOrAnError(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true})
	k, key := kind(t, s, ""), testkit.Key(1)
	for _, size := range []int{100, 900 * KiB, 3 * MiB} {
		value := testkit.Value(1, size)
		if size < MiB {
			require.NoError(t, k.Set(key, value))
		} else {
			setObject(t, k, 1, size)
		}
		r, got := openReader(t, k, key), make([]byte, size)
		_, err := io.ReadFull(r, got[:size/10])
		require.NoError(t, err)
		_, err = k.SetFrom(key, stream(testkit.Value(2, size)), 0)
		require.NoError(t, err)
		n, err := io.ReadFull(r, got[size/10:])
		if size > 100 {
			require.ErrorIs(t, err, kv.ErrNotFound)
		}
		require.True(t, bytes.Equal(value[:size/10+n], got[:size/10+n]))
		require.NoError(t, r.Close())
		_, err = r.ReadAt(got, 0)
		require.ErrorIs(t, err, kv.ErrClosed)
		requireStreams(t, k, key, testkit.Value(2, size))
	}
}

func TestRangeReadsOnlyItsOwnPartAndComesToRAMWhenHot(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 64 * MiB})
	k, value := kind(t, s, ""), testkit.Value(1, 12*MiB)
	setAll(t, k, 100, 2100, 4*KiB, 0) // so that no RAM is going spare
	setObject(t, k, 1, len(value))
	cost := func() int64 {
		before := s.Stats().Swap.BytesRead
		require.True(t, has(t, k, 1))
		require.Equal(t, value[7*MiB+5:][:100], readRange(t, k, 1, 7*MiB+5, 100))
		return s.Stats().Swap.BytesRead - before
	}
	assert.InDelta(t, 20*KiB, cost(), 4*KiB)
	assert.Eventually(t, func() bool { return cost() == 0 }, time.Minute, time.Millisecond)
}

func TestStreamLeavesHotEntriesInRAM(t *testing.T) {
	s := open(t, kv.Options{Memory: 8 * MiB, Disk: 128 * MiB, BufferedIO: true})
	k := kind(t, s, "")
	setAll(t, k, 100, 4100, 1000, 0)
	require.NoError(t, holdsAll(k, 100, 4100, 1000))
	setObject(t, k, 1, 30*MiB)
	requireStreams(t, k, testkit.Key(1), testkit.Value(1, 30*MiB))
	before := s.Stats().DiskHits
	require.NoError(t, holdsAll(k, 100, 4100, 1000))
	assert.Equal(t, before, s.Stats().DiskHits)
}

func TestEvictionTakesWholeObjectsAndSparesOneThatIsRead(t *testing.T) {
	t.Parallel()
	for name, opts := range map[string]kv.Options{
		"disk":           {Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true},
		"surveyed table": {Memory: 6 * MiB, Disk: 16 * MiB, BufferedIO: true, Seams: seam.Set{SmallTable: 4, Evictors: 2}},
		"RAM only":       {Memory: 16 * MiB},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, opts)
			k := kind(t, s, "")
			const objects, size = 50, MiB + 100
			setObject(t, k, 0, 3*MiB)
			for i := 1; i < objects; i++ {
				readRange(t, k, 0, 2*MiB, 100)
				setObject(t, k, i, size)
			}
			requireStreams(t, k, testkit.Key(0), testkit.Value(0, 3*MiB))
			held := 1
			for i := 1; i < objects; i++ {
				if has(t, k, i) {
					requireStreams(t, k, testkit.Key(i), testkit.Value(i, size))
					held++
				}
			}
			assert.GreaterOrEqual(t, held, 8)
			assert.Equal(t, held, length(t, k))
			assert.EqualValues(t, objects-held, dropped(s))
			assert.Zero(t, s.Stats().Evictions.Fault)
		})
	}
}

func TestObjectThatIsReadStaysWithoutBeingCopiedAndGoesOnceItIsNot(t *testing.T) {
	t.Parallel()
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true})
	k, next := kind(t, s, ""), 1
	setObject(t, k, 0, 4*MiB)
	write := func() {
		setAll(t, k, next, next+64, 16*KiB, 0)
		next += 64
	}
	for range 80 {
		readRange(t, k, 0, MiB, 100)
		write()
	}
	requireStreams(t, k, testkit.Key(0), testkit.Value(0, 4*MiB))
	assert.Less(t, s.Stats().Swap.BytesMoved, int64(2*MiB), "five turns of the disk")
	for has(t, k, 0) && next < 30_000 {
		write()
	}
	assert.False(t, has(t, k, 0))
}

func TestFullIndexEvictsWholeObjects(t *testing.T) {
	t.Parallel()
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 256 * MiB, BufferedIO: true})
	k := kind(t, s, "")
	for i := range 20 {
		setObject(t, k, i, 256*KiB)
	}
	setAll(t, k, 100, 600_000, 8, 0)
	held := 0
	for i := range 20 {
		if has(t, k, i) {
			requireStreams(t, k, testkit.Key(i), testkit.Value(i, 256*KiB))
			held++
		}
	}
	setObject(t, k, 50, 4*MiB)
	requireStreams(t, k, testkit.Key(50), testkit.Value(50, 4*MiB))
	assert.Equal(t, dropped(s), s.Stats().Evictions.IndexFull)
	assert.EqualValues(t, 600_000-100+21-length(t, k), dropped(s), "%d objects are left", held)
}

func TestObjectsWithLongKeysMakeWayWhenRAMIsFullOfThem(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 128 * MiB, BufferedIO: true})
	k, value := kind(t, s, ""), testkit.Value(1, 64*KiB)
	const objects = 400
	for i := range objects {
		key := append(testkit.Key(i), make([]byte, 8*KiB)...)
		_, err := k.SetFrom(key, stream(value), 0)
		require.NoError(t, err)
		requireStreams(t, k, key, value)
	}
	assert.Positive(t, dropped(s))
	assert.EqualValues(t, objects-length(t, k), s.Stats().Evictions.IndexFull)
}

func TestKeptKindRefusesAStreamRatherThanEvict(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true})
	k, held := kindWith(t, s, "", kv.KindOptions{Kept: true}), 0
	for ; ; held++ {
		_, err := k.SetFrom(testkit.Key(held), stream(testkit.Value(held, 2*MiB)), 0)
		if err != nil {
			require.ErrorIs(t, err, kv.ErrFull)
			break
		}
	}
	require.GreaterOrEqual(t, held, 5)
	require.NoError(t, k.Delete(testkit.Key(0)))
	setObject(t, k, 0, 2*MiB)
	for i := range held {
		requireStreams(t, k, testkit.Key(i), testkit.Value(i, 2*MiB))
	}
}

func TestStreamKeepsToTheWriteBudget(t *testing.T) {
	s := open(t, kv.Options{Memory: 4 * MiB, Disk: 64 * MiB, BufferedIO: true, WriteBudget: 4 * MiB})
	k := kind(t, s, "")
	setObject(t, k, 1, MiB)
	_, err := k.SetFrom(testkit.Key(1), stream(make([]byte, 10*MiB)), 0)
	require.ErrorIs(t, err, kv.ErrFull)
	require.ErrorContains(t, err, "WriteBudget")
	assert.Less(t, s.Stats().Swap.BytesWritten, int64(5*MiB))
	requireStreams(t, k, testkit.Key(1), testkit.Value(1, MiB))
}

func TestStalledStreamsHoldUpNoOne(t *testing.T) {
	opts := kv.Options{Memory: 4 * MiB, Disk: 64 * MiB, Dir: t.TempDir(), BufferedIO: true}
	s := open(t, opts)
	k := kind(t, s, "")
	var wg sync.WaitGroup
	var writers []*io.PipeWriter
	results := make([]error, 20)
	for i := range results {
		r, w := io.Pipe()
		writers = append(writers, w)
		wg.Go(func() { _, results[i] = k.SetFrom(testkit.Key(1), r, 0) })
		_, err := w.Write(testkit.Value(i, 600*KiB))
		require.NoError(t, err)
	}
	setAll(t, k, 1, 10, MiB, 0)
	setObject(t, k, 1, 2*MiB)
	require.NoError(t, k.Clear())
	require.NoError(t, writers[0].Close())
	require.Eventually(t, func() bool { return length(t, k) == 1 && !s.Streaming(len(writers)) }, time.Minute, time.Millisecond)
	require.NoError(t, s.Close())
	for _, w := range writers {
		require.NoError(t, w.Close())
	}
	wg.Wait()
	require.NoError(t, results[0])
	for _, err := range results[1:] {
		require.ErrorIs(t, err, kv.ErrClosed)
	}

	s = open(t, opts)
	requireStreams(t, kind(t, s, ""), testkit.Key(1), testkit.Value(0, 600*KiB))
	assert.Less(t, s.Stats().Disk.Live, int64(700*KiB))
	assert.Zero(t, s.Stats().Start.Dropped)
}

func TestLargeObjectsComeBackAfterARestart(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*kv.Options){
		"the same":      func(*kv.Options) {},
		"another disk":  func(o *kv.Options) { o.Disk *= 16 },
		"more memory":   func(o *kv.Options) { o.Memory *= 8 },
		"uncompressing": func(o *kv.Options) { o.Compress = false },
		"no saved index": func(o *kv.Options) {
			saved, _ := filepath.Glob(o.Dir + "/*.index")
			require.Len(t, saved, 1)
			require.NoError(t, os.Remove(saved[0]))
		},
	} {
		t.Run(name, func(t *testing.T) {
			opts := kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, Dir: t.TempDir(), Compress: true}
			s := open(t, opts)
			value := append(testkit.Value(1, 2*MiB), make([]byte, MiB)...)
			before := map[string]kv.Info{}
			for name, opts := range map[string]kv.KindOptions{"cache": {}, "kept": {Kept: true}} {
				k := kindWith(t, s, name, opts)
				setAll(t, k, 2, 100, 1000, 0)
				_, err := k.SetFrom(testkit.Key(1), stream(value), time.Hour)
				require.NoError(t, err)
				readRange(t, k, 1, 0, MiB) // some chunks are in RAM too
				before[name], _ = k.Stat(testkit.Key(1))
			}
			require.NoError(t, s.Close())
			change(&opts)
			s = open(t, opts)
			assert.EqualValues(t, 2*99, s.Stats().Start.Entries)
			assert.Zero(t, s.Stats().Sets)
			for name, want := range before {
				k, err := s.Kind(name)
				require.NoError(t, err)
				info, err := k.Stat(testkit.Key(1))
				require.NoError(t, err)
				assert.Equal(t, want.Version, info.Version)
				assert.WithinDuration(t, want.Expires, info.Expires, time.Second)
				requireStreams(t, k, testkit.Key(1), value)
				require.NoError(t, k.Delete(testkit.Key(1)))
			}
			assert.Less(t, s.Stats().Disk.Live, int64(300*KiB))
		})
	}
}
