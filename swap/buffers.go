package swap

import (
	"errors"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	shelfPages = 32
	maxBuffer  = shelfPages * page
)

// shelf has a bit for each of its pages that is lent out.
type shelf struct {
	lent atomic.Uint32
	_    [region.LineSize - 4]byte
}

// bufferPool lends aligned pages to readers. It is part of the region, so any number of readers stay within the limit.
type bufferPool struct {
	mem     []byte
	shelves []shelf

	waiting  atomic.Int32
	queue    sync.Mutex // waiters take turns, so that small requests cannot starve a large one
	returned chan struct{}
}

type buffer struct {
	bytes []byte
	shelf *shelf
	pages uint32
}

func newBufferPool(storage *virtmem.Storage, size int) (*bufferPool, error) {
	shelves, errShelves := virtmem.Reserve[shelf](storage, size/maxBuffer)
	mem, errMem := virtmem.Reserve[byte](storage, size/maxBuffer*maxBuffer)
	return &bufferPool{mem: mem, shelves: shelves, returned: make(chan struct{}, 1)}, errors.Join(errShelves, errMem)
}

// get waits for a buffer of size bytes or more, up to maxBuffer. The caller must
// put it back, and until then must not wait for another buffer or for memory.
func (p *bufferPool) get(size int) buffer {
	pages := (size + page - 1) / page
	if p.waiting.Load() == 0 {
		if b, ok := p.try(pages); ok {
			return b
		}
	}
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	p.queue.Lock()
	defer p.queue.Unlock()
	for {
		if b, ok := p.try(pages); ok {
			return b
		}
		<-p.returned
	}
}

func (p *bufferPool) try(pages int) (buffer, bool) {
	first := region.Stripe()
	for i := range p.shelves {
		i = (first + i) % len(p.shelves)
		s := &p.shelves[i]
		for {
			lent := s.lent.Load()
			starts := ^lent
			for range pages - 1 {
				starts &= starts >> 1
			}
			if starts == 0 {
				break
			}
			at := bits.TrailingZeros32(starts)
			if want := uint32(1<<pages-1) << at; s.lent.CompareAndSwap(lent, lent|want) {
				return buffer{p.mem[i*maxBuffer+at*page:][:pages*page], s, want}, true
			}
		}
	}
	return buffer{}, false
}

func (p *bufferPool) put(b buffer) {
	b.shelf.lent.And(^b.pages)
	if p.waiting.Load() > 0 {
		select {
		case p.returned <- struct{}{}:
		default:
		}
	}
}
