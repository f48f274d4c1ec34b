package livemap

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

const (
	queueShards = 64
	// shardSpan is how many bytes of the file in a row are in one shard. Callers that go through different records
	// then seldom meet, and each stays in one shard for long enough to have its cache line to itself.
	shardSpan = 64
)

// queue is the changes that wait for the next batch. It is in shards, by the word that they change, so that callers
// share no lock. It keeps the order of each word's changes.
type queue struct {
	shards [queueShards]shard
	filled atomic.Uint64 // a bit for each shard that has changes
	len    atomic.Int64
}

type shard struct {
	mu        sync.Mutex
	changes   []change
	suspended []Bits // once for each Suspend that has had no Resume. They are as many as the writes in flight
	_         [2*region.LineSize - 56]byte
}

// lock locks the shard of a word.
func (q *queue) lock(p Address) (*shard, int) {
	i := int(format.Mix(uint64(p.Offset/shardSpan)) >> 32 % queueShards)
	q.shards[i].mu.Lock()
	return &q.shards[i], i
}

// add queues a change in shard i, which is locked.
func (q *queue) add(i int, c change) {
	s := &q.shards[i]
	var longer bool
	s.changes, longer = appendChange(s.changes, c)
	if !longer {
		return
	}
	q.len.Add(1)
	if len(s.changes) == 1 {
		q.filled.Or(1 << i)
	}
}

func (q *queue) empty() bool { return q.filled.Load() == 0 }

// drain moves the changes to b. It locks every shard that has any before it unlocks one. So if one change was queued
// before another, and that other is taken, both are: a record's copy is marked no later than the record is unmarked.
// A shard keeps room for its share of usual changes.
func (q *queue) drain(b *batch, usual int) {
	var locked uint64
	for more := q.filled.Load(); more != 0; more = q.filled.Load() &^ locked {
		i := bits.TrailingZeros64(more)
		q.shards[i].mu.Lock()
		locked |= 1 << i
	}
	q.filled.And(^locked)
	for ; locked != 0; locked &= locked - 1 {
		s := &q.shards[bits.TrailingZeros64(locked)]
		b.changes = append(b.changes, s.changes...)
		q.len.Add(-int64(len(s.changes)))
		s.changes = s.changes[:0]
		if cap(s.changes) > 4*usual/queueShards {
			s.changes = nil
		}
		s.mu.Unlock()
	}
}
