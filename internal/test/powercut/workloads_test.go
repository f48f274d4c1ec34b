//go:build linux

package powercut

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// script is a small workload, for one goroutine.
type script struct {
	name string
	config
	play      func(*rig)
	fillsDisk bool // the first half of its calls only fill the disk
}

const ballast = 1200 * KiB

var scripts = []script{
	{"writes", config{disk: 4 * MiB}, (*rig).playWrites, false},
	{"restarts", config{disk: 4 * MiB, notDurable: true}, (*rig).playRestarts, false},
	{"migration", config{disk: 4 * MiB}, (*rig).playMigration, false},
	{"rebuild", config{disk: 4 * MiB, shared: true}, (*rig).playRebuild, false},
	{"objects", config{disk: 4 * MiB, compress: true}, (*rig).playObjects, false},
	{"compaction", config{disk: MiB}, (*rig).playCompaction, true},
	{"eviction", config{disk: MiB, full: true, ballast: ballast}, (*rig).playEviction, true},
}

// withoutEviction leaves out the one that takes longest.
var withoutEviction = scripts[:len(scripts)-1]

// record plays the script on a new rig, and kills its store.
func (s script) record(t *testing.T, shared bool, label func() string) *rig {
	t.Helper()
	s.shared = s.shared || shared
	r := newRig(t, s.config)
	r.journal.Label = label
	r.open()
	s.play(r)
	r.readAll()
	r.kill()
	return r
}

// playWrites makes each kind of write to keys that are on disk.
func (r *rig) playWrites() {
	for _, kind := range []string{cache, kept} {
		r.fill(kind, 0, 10, 700, 0)
		r.fill(kind, 10, 14, 700, shortTTL)
		r.fill(kind, 14, 16, 700, time.Hour)
		r.must(r.flush())
		r.fill(kind, 0, 2, 700, 0)
		r.must(r.delete(address{kind, 2}))
		r.must(r.touch(address{kind, 3}, shortTTL))
		r.must(r.touch(address{kind, 10}, time.Hour))
		r.must(r.touch(address{kind, 14}, shortTTL))
		r.must(r.flush())

		r.advance(shortTTL)
		r.must(r.get(address{kind, 11})) // which drops it, and only queues the clearing of its bit
		r.fill(kind, 11, 13, 700, 0)
		r.must(r.set(address{kind, 20}, 70*KiB, 0)) // it spans segments
		r.must(r.flush())
		r.must(r.delete(address{kind, 20}))
	}
	r.must(r.clear(cache))
	r.fill(cache, 0, 4, 700, 0)
	r.must(r.flush())

	r.must(r.dropKind(kept))
	r.must(r.createKind("other")) // which takes its number, and the name of its file
	r.fill("other", 0, 4, 700, 0)
	r.must(r.flush())
	r.must(r.dropKind("other"))
	r.fill(cache, 0, 1, 700, 0)
}

// playObjects makes each kind of write to large objects that have been flushed, and to one that has not.
func (r *rig) playObjects() {
	const size = 70 * KiB
	for _, kind := range []string{cache, kept} {
		first, second := address{kind, 0}, address{kind, 1}
		r.fill(kind, 0, 4, 2*KiB, 0)
		r.must(r.flush())
		r.must(r.stream(first, size, 0))
		r.must(r.stream(second, size, time.Hour))
		r.must(r.flush())
		r.breakStream(first, 600*KiB) // more than is read ahead of the first write
		r.must(r.touch(second, shortTTL))
		r.must(r.stream(first, size, 0))
		r.must(r.stream(first, size, 0))
		r.must(r.flush())
	}
	r.must(r.delete(address{kept, 0}))
	r.fill(cache, 0, 1, 2*KiB, 0)
	r.must(r.flush())
	require.Greater(r.t, r.store().Stats().Swap.CompressionRatio, 1.0)
}

// breakStream stores the chunks of a stream that then fails. The model does not change, so the key's value must survive any cut meanwhile.
func (r *rig) breakStream(a address, size int) {
	k, err := r.kind(a.kind)
	r.must(err)
	_, err = k.SetFrom(testkit.Key(a.key), testkit.BrokenStream(testkit.Value(0, size)), 0)
	require.ErrorIs(r.t, err, testkit.ErrBrokenStream)
}

// outdate writes some keys that are on disk and some that are new, flushes, and writes more.
func (r *rig) outdate(round int) {
	r.fill(cache, round, round+1, 900, 0)
	r.fill(cache, 20+round, 22+round, 900, 0)
	r.must(r.flush())
	r.must(r.delete(address{kept, round}))
}

// playRestarts ends the store in each way, and switches Durable off and on.
func (r *rig) playRestarts() {
	r.fill(cache, 0, 12, 900, 0)
	r.fill(kept, 0, 12, 900, 0)
	r.must(r.flush())
	for round, step := range []struct {
		end        func()
		notDurable bool
	}{
		{r.kill, false},
		{r.close, false},
		{r.killInFlush, false},
		{r.closeForGood, true},
		{r.close, true},
		{r.closeForGood, false},
		{r.kill, true},
		{r.kill, false},
	} {
		step.end()
		r.notDurable = step.notDurable
		r.open()
		r.outdate(round)
	}
}

// closeForGood also removes the shared file, so that the next Open can choose its options.
func (r *rig) closeForGood() {
	r.close()
	r.kill()
}

// killInFlush leaves records that are marked, but have not been synced.
func (r *rig) killInFlush() {
	r.fill(cache, 40, 44, 900, 0)
	r.killAtNextSync()
	require.Error(r.t, r.flush())
	r.kill()
}

// playRebuild deletes the live bitmap, which the store makes again. A cut can bring back the old one until it has.
func (r *rig) playRebuild() {
	r.fill(cache, 0, 4, 900, 0)
	r.fill(kept, 0, 4, 900, 0)
	r.must(r.flush())
	r.deleteBitmap()
	r.must(r.flush())
	r.outdate(0)
}

// deleteBitmap goes through the directory's lock, which only a shared store lets it have.
func (r *rig) deleteBitmap() {
	r.unflush()
	dir, err := r.fs.LockDir(r.dir(), 0o600, true)
	r.must(err)
	r.must(errors.Join(dir.Remove(fileset.Number(1).BitmapName()), dir.Close()))
}

// playMigration changes Disk so much that the records are copied to new files.
func (r *rig) playMigration() {
	r.fill(cache, 0, 12, 900, 0)
	r.fill(kept, 0, 12, 900, 0)
	for round, disk := range []int64{128 * MiB, 4 * MiB} {
		r.must(r.flush())
		[]func(){r.kill, r.closeForGood}[round]()
		r.disk = disk
		r.open()
		r.outdate(round)
	}
}

// playCompaction leaves a few live records in each segment, until they have to be moved.
func (r *rig) playCompaction() {
	for round := 0; r.store().Stats().Swap.BytesMoved < 12*KiB; round++ {
		require.Less(r.t, round, 100, "nothing is compacted")
		kind := []string{cache, kept}[round%2]
		r.fill(kind, 10+2*round, 12+2*round, 3*KiB, 0)
		r.fill(kind, 0, 1, 100*KiB, 0)
		r.must(r.flush())
	}
	r.fill(cache, 10, 12, 3*KiB, 0)
	r.fill(kept, 12, 14, 3*KiB, 0)
	r.must(r.flush())
}

// playEviction swaps out more than the disk holds, and then writes the keys that have been evicted.
func (r *rig) playEviction() {
	const size = 14 * KiB
	rng := testkit.Rand(r.t)
	r.trustsReads = true
	r.fill(kept, 0, 4, 2*KiB, 0)
	r.fill(cache, 0, 12, size, 0)
	r.must(r.flush())
	n := 12
	for ; r.store().Stats().Evictions.DiskFull < 8; n++ {
		require.Less(r.t, n, 1000, "nothing is evicted")
		r.fill(cache, n, n+1, size, 0)
		r.must(r.get(address{cache, rng.IntN(4)}))
	}
	for i := 4; i < 20; i += 2 {
		r.must(r.delete(address{cache, i}))
		r.fill(cache, i+1, i+2, 100, 0)
	}
	r.must(r.flush())
}
