package swap

import (
	"errors"
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	// shardPages is the pages of one shard of the pool: as many as one word has bits.
	shardPages = 32
	// maxBuffer is the largest buffer, since none spans two shards.
	maxBuffer = shardPages * page
)

// bufferShard has a bit for each of its pages that is lent out.
type bufferShard struct {
	lent atomic.Uint32
	_    [region.LineSize - 4]byte
}

// bufferQueue is the readers, of all processes, that found no buffer.
type bufferQueue struct {
	waiting  atomic.Int32
	timedOut atomic.Bool // no buffer has come back for too long, so their reads are hung
	returns  lock.Event
	head     lock.Mutex // held by the one reader that may try next, so that small requests cannot starve a large one
}

// bufferPool lends aligned pages to readers. It is part of the region, so any number of readers stay within the limit on memory.
type bufferPool struct {
	mem    []byte
	shards []bufferShard
	queue  *bufferQueue

	peers    *peers.Group
	headLock *lock.LongMutex
	timeout  time.Duration
	turns    *readTurns
}

type buffer struct {
	bytes []byte
	shard *bufferShard
	pages uint32 // its bits in the shard
	turn  turn
}

func newBufferPool(storage *virtmem.Storage, size int, timeout time.Duration) (*bufferPool, error) {
	shards, errShards := virtmem.Reserve[bufferShard](storage, size/maxBuffer)
	mem, errMem := virtmem.Reserve[byte](storage, size/maxBuffer*maxBuffer)
	queue, errQueue := virtmem.Reserve[bufferQueue](storage, 1)
	if err := errors.Join(errShards, errMem, errQueue); err != nil {
		return nil, err
	}
	return &bufferPool{
		mem: mem, shards: shards, queue: &queue[0], timeout: timeout, turns: newReadTurns(),
		peers: storage.Peers(), headLock: lock.NewLongMutex(&queue[0].head, storage.Peers()),
	}, nil
}

// getOrAbandon waits for a buffer of size bytes or more, up to maxBuffer. The caller must
// put it back, and until then must not wait for another buffer or for memory.
// A reader that will have to wait for the device first waits for its turn.
func (p *bufferPool) getOrAbandon(size int, direct bool) (b buffer, err error) {
	if !direct {
		return p.awaitPagesOrAbandon(size)
	}
	mine, ok := p.turns.take(p.timeout)
	if !ok {
		return buffer{}, errStalled
	}
	defer func() {
		if b.shard == nil { // it has failed, or the call is being abandoned
			p.turns.giveBack(mine)
		}
	}()
	p.peers.AbandonIfBroken()
	b, err = p.awaitPagesOrAbandon(size)
	b.turn = mine
	return b, err
}

func (p *bufferPool) awaitPagesOrAbandon(size int) (buffer, error) {
	pages := (size + page - 1) / page
	if p.queue.waiting.Load() == 0 {
		if b, ok := p.tryGet(pages); ok {
			return b, nil
		}
	}
	p.queue.waiting.Add(1)
	defer p.queue.waiting.Add(-1)
	p.headLock.LockOrAbandon()
	defer p.headLock.Unlock()
	for {
		seen := p.queue.returns.Count()
		if b, ok := p.tryGet(pages); ok {
			return b, nil
		}
		if p.queue.timedOut.Load() {
			p.peers.PollOrAbandon()
			return buffer{}, errStalled
		}
		returned := p.queue.returns.WaitForOrAbandon(p.peers, seen, p.timeout)
		if !returned {
			p.queue.timedOut.Store(true)
		}
	}
}

// tryGet takes the first run of free pages that is long enough, starting in the goroutine's own shard.
func (p *bufferPool) tryGet(pages int) (buffer, bool) {
	first := region.Shard()
	for i := range p.shards {
		i = (first + i) % len(p.shards)
		shard := &p.shards[i]
		for {
			lent := shard.lent.Load()
			starts := ^lent // will have a bit for each page that starts such a run
			for range pages - 1 {
				starts &= starts >> 1
			}
			if starts == 0 {
				break
			}
			at := bits.TrailingZeros32(starts)
			want := uint32(1<<pages-1) << at
			if shard.lent.CompareAndSwap(lent, lent|want) {
				return buffer{bytes: p.mem[i*maxBuffer+at*page:][:pages*page], shard: shard, pages: want}, true
			}
		}
	}
	return buffer{}, false
}

func (p *bufferPool) put(b buffer) {
	b.shard.lent.And(^b.pages)
	p.turns.giveBack(b.turn)
	if p.queue.timedOut.Load() {
		p.queue.timedOut.Store(false)
	}
	if p.queue.waiting.Load() > 0 {
		p.queue.returns.Signal()
	}
}

// reset takes every buffer back, for a repair.
func (p *bufferPool) reset() {
	p.queue.waiting.Store(0)
	p.queue.timedOut.Store(false)
	p.queue.head.Reset()
	for i := range p.shards {
		p.shards[i].lent.Store(0)
	}
}

func (p *bufferPool) check() error {
	for i := range p.shards {
		if p.shards[i].lent.Load() != 0 {
			return errors.New("swap: a read buffer was never given back")
		}
	}
	return nil
}
