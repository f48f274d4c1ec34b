package swapcache

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/build"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// smallDisk holds about 4,500 values of 4,000 B in its two tiers.
var smallDisk = kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true}

// skipUnderRace is for long tests of the policy. They have one goroutine, and shorter tests race the same code.
func skipUnderRace(t *testing.T) {
	t.Helper()
	if build.Race {
		t.Skip("slow under the race detector")
	}
}

// pass gets each key, sets it if it misses, and returns the share that hit.
func (f *fixture) pass(from, to, size int) float64 {
	f.t.Helper()
	hits, want := 0, make([]byte, size)
	for i := from; i < to; i++ {
		if f.has(key(i), testkit.Fill(want, i)) {
			hits++
		} else if err := f.Set(key(i), want); err != nil {
			f.t.Fatalf("set %d: %v", i, err)
		}
	}
	return float64(hits) / float64(to-from)
}

func TestWhatIsReadOnDiskOutlastsWhatIsNot(t *testing.T) {
	const read, size, step = 3000, 4000, 1500
	f := start(t, kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true})
	f.fill(0, read, size)
	f.held(0, read, size)
	for next := read; next < 24000; next += step { // three times the disk, none of it read
		f.fill(next, next+step, size)
	}
	assert.Equal(t, read, f.held(0, read, size))
	assert.Less(t, f.Stats().Swap.WriteAmplification, 1.3)
}

func TestEntriesThatAreReadOnceAndLateStillHit(t *testing.T) {
	skipUnderRace(t)
	const size, delay, step = 4000, 1500, 100
	f := start(t, smallDisk)
	f.fill(0, delay, size)
	var hits float64
	for i := 0; i < 30000; i += step {
		f.fill(i+delay, i+delay+step, size)
		if share := f.pass(i, i+step, size); i >= 20000 {
			hits += share * step
		}
	}
	assert.Greater(t, hits, 8000.0)
}

func TestReprievesGiveWayToTheWriteBudget(t *testing.T) {
	survivors := func(budget int64) int {
		opts := smallDisk
		opts.WriteBudget = budget
		f := start(t, opts)
		f.fill(0, 2000, 4000)
		f.held(0, 2000, 4000)
		f.fill(2000, 5000, 4000)
		require.NoError(t, f.store.Check()) // waits for the write in progress
		stats := f.Stats()
		require.Positive(t, stats.Evictions.DiskFull)
		require.Zero(t, stats.Evictions.WriteBudget)
		return f.held(0, 2000, 4000)
	}
	assert.Equal(t, 2000, survivors(GiB))
	assert.Less(t, survivors(18*MiB), 1900)
}

func TestLoopOverALittleMoreThanFitsHitsOverHalfTheTime(t *testing.T) {
	skipUnderRace(t)
	for _, c := range []struct {
		opts          kv.Options
		size, percent int
	}{
		{kv.Options{Memory: 8 * MiB}, 4000, 105}, {kv.Options{Memory: 8 * MiB}, 4000, 120},
		{kv.Options{Memory: 4 * MiB}, 100, 110}, {smallDisk, 4000, 105},
	} {
		t.Run(fmt.Sprintf("disk %d, %d B, %d%%", c.opts.Disk, c.size, c.percent), func(t *testing.T) {
			const warmUp, passes = 2, 8
			f, fits := start(t, c.opts), 0
			for ; f.dropped() == 0; fits += 20 {
				f.fill(fits, fits+20, c.size)
			}
			var mean float64
			for i := range warmUp + passes {
				if hits := f.pass(0, fits*c.percent/100, c.size); i >= warmUp {
					mean += hits / passes
				}
			}
			assert.Greater(t, mean, 0.5)
		})
	}
}

func TestNewKeysDisplaceThoseThatAreNoLongerRead(t *testing.T) {
	skipUnderRace(t)
	const keys, size = 43000, 100 // more than there are ghosts
	f := start(t, kv.Options{Memory: 8 * MiB})
	for range 5 {
		f.pass(0, keys, size)
	}
	require.Greater(t, f.pass(0, keys, size), 0.99)
	for range 8 {
		f.pass(keys, 2*keys, size)
	}
	assert.Greater(t, f.pass(keys, 2*keys, size), 0.9)
}

func TestFreeRAMIsUsedWithoutASecondHit(t *testing.T) {
	skipUnderRace(t)
	const keys, size = 80000, 100
	opts := Options{Memory: 16 * MiB, Dir: t.TempDir(), Disk: 64 * MiB, BufferedIO: true}
	f := &fixture{t: t, Cache: mustOpen(t, opts)}
	f.fill(0, keys, size)
	require.NoError(t, f.Close())
	f.Cache = mustOpen(t, opts)
	require.Equal(t, keys, f.held(0, keys, size))
	require.Equal(t, keys, f.held(0, keys, size))
	assert.EqualValues(t, keys, f.Stats().RAMHits)
	assert.Zero(t, f.Stats().Swap.CleanOut)
}

func TestFullIndexDropsSmallEntriesBeforeLargeOnes(t *testing.T) {
	skipUnderRace(t)
	const large, size = 400, 32 * KiB
	f := start(t, kv.Options{Memory: 4 * MiB, Disk: 256 * MiB, BufferedIO: true})
	f.fill(0, large, size)
	f.fill(large, 400_000, 8)
	require.Greater(t, f.Stats().Evictions.IndexFull, int64(200_000))
	assert.Greater(t, f.held(0, large, size), large*95/100)
}

func TestFullIndexMakesWayForNewKeys(t *testing.T) {
	skipUnderRace(t)
	const old, keys, size = 150_000, 40_000, 40
	for name, fill := range map[string]func(f *fixture){
		"larger": func(f *fixture) { f.fill(0, old, 400) },
		"read":   func(f *fixture) { f.fill(0, old, size); f.held(0, old, size) },
	} {
		f := start(t, kv.Options{Memory: 4 * MiB, Disk: 128 * MiB, BufferedIO: true})
		fill(f)
		require.Positive(t, f.Stats().Evictions.IndexFull)
		f.pass(old, old+keys, size)
		assert.Greater(t, f.pass(old, old+keys, size), 0.9, name)
	}
}

func TestAnyOneValueSizeFillsMostOfMemory(t *testing.T) {
	skipUnderRace(t)
	const memory, superblock = 64 * MiB, 132 * KiB
	sizes := []int{68 * KiB, 70_000, 136 * KiB, MiB}
	// With its key, a value of just a class's size is too large for that class, and so wastes the most of the next.
	for _, class := range []struct{ superblocks, blocks int }{
		{1, 5}, {1, 4}, {2, 7}, {1, 3}, {2, 5}, {1, 2}, {3, 5}, {2, 3}, {4, 5}, {1, 1},
		{5, 4}, {3, 2}, {5, 3}, {2, 1}, {5, 2}, {3, 1}, {7, 2}, {4, 1}, {5, 1}, {6, 1}, {7, 1},
	} {
		sizes = append(sizes, class.superblocks*superblock/class.blocks)
	}
	fills := func(opts kv.Options, size int) {
		t.Run(fmt.Sprintf("disk %d, %d B", opts.Disk, size), func(t *testing.T) {
			f, value := start(t, opts), make([]byte, size)
			for i := range memory * 9 / 8 / size {
				require.NoError(t, f.Set(key(i), value))
			}
			require.NoError(t, f.store.Check()) // waits for the write in progress
			stats := f.Stats()
			inRAM := stats.Entries - stats.Swap.EntriesOut
			assert.GreaterOrEqual(t, float64(inRAM)*float64(size)/memory, 0.7)
		})
	}
	for _, size := range sizes {
		fills(kv.Options{Memory: memory}, size)
	}
	for _, size := range []int{70_000, 136 * KiB} {
		fills(kv.Options{Memory: memory, Disk: 256 * MiB, BufferedIO: true}, size)
	}
}

func TestHotValuesStayWhileTheColdOnesInTheirRunsGo(t *testing.T) {
	skipUnderRace(t)
	const size, first, step, hotEvery = 70_000, 600, 300, 4 // five share a run, so each run starts with a hot one
	f := start(t, kv.Options{Memory: 64 * MiB})
	f.fill(0, first, size)
	hot := func() (n int) {
		for i := 0; i < first; i += hotEvery {
			n += f.held(i, i+1, size)
		}
		return n
	}
	for next := first; next < first+6*step; next += step {
		require.Equal(t, first/hotEvery, hot())
		f.fill(next, next+step, size)
	}
	assert.Equal(t, first/hotEvery, hot())
	assert.Less(t, f.held(0, first, size)-first/hotEvery, first/20, "cold values")
}

func TestFullDiskEvictsWithoutReadingTheRecords(t *testing.T) {
	skipUnderRace(t)
	f := start(t, kv.Options{Memory: 32 * MiB, Disk: 64 * MiB, BufferedIO: true})
	f.fill(0, 250_000, KiB)
	stats := f.Stats()
	require.Greater(t, stats.Evictions.DiskFull, int64(125_000))
	assert.Less(t, stats.Swap.BytesRead, stats.Swap.BytesWritten/20)
}
