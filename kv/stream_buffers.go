package kv

import (
	"runtime"
	"slices"
	"sync"
	"weak"

	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// A stream's bytes wait in the Go heap, since a slow one that held part of the region would hold up other calls.
// Each stream has a small buffer of its own. A store also lends a few larger ones, which are what make a stream fast,
// and for which no one waits.

const (
	smallPayload  = 64 << 10
	streamPayload = 256 << 10
	// streamBufferSize leaves room for the heads of that much of an object's chunks.
	streamBufferSize = streamPayload + streamPayload>>minChunkLog2*chunkHeadLen
	// stagingSize leaves room for their summaries and padding too.
	stagingSize = streamPayload + 32<<10
)

// streamBuffers is the larger buffers. They are made when they are first needed.
type streamBuffers struct {
	mu   sync.Mutex
	free []*streamBuffer
	left int // to be made
}

type streamBuffer struct {
	bytes []byte
	batch chunkBatch // only spares each use an allocation
}

// newStreamBuffers allows 1.5 MiB of them, or less for a small store, and 0.4% of a large one's memory more.
func newStreamBuffers(memory int64) *streamBuffers {
	return &streamBuffers{left: int(min(max(memory/16/streamBufferSize, 3), 6) + min(memory/256/streamBufferSize, 256))}
}

// tryGet returns nil if all are lent.
func (p *streamBuffers) tryGet() *streamBuffer {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n := len(p.free); n > 0 {
		b := p.free[n-1]
		p.free = slices.Delete(p.free, n-1, n)
		return b
	}
	if p.left == 0 {
		return nil
	}
	p.left--
	b := &streamBuffer{bytes: make([]byte, streamBufferSize)}
	runtime.AddCleanup(b, replaceBuffer, weak.Make(p)) // for a Reader that is never closed
	return b
}

func (p *streamBuffers) put(b *streamBuffer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, b)
}

// replaceBuffer takes a weak pointer, or the free buffers would keep themselves and their pool alive for ever.
func replaceBuffer(pool weak.Pointer[streamBuffers]) {
	if p := pool.Value(); p != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.left++
	}
}

// staging is the buffers that the device reads chunks into. They share one huge page, which is mapped when it is first
// needed: a read into contiguous memory can be twice as fast. They are used only inside calls, and no one waits for them either.
type staging struct {
	mapping sync.Once
	mapped  []byte
	free    chan []byte
}

// tryGet returns nil if all are lent, or none could be mapped.
func (st *staging) tryGet(storage *virtmem.Storage) []byte {
	st.mapping.Do(func() {
		calls := storage.Seams().Memory
		mapped, err := calls.Map(2 * vm.HugePageSize)
		if err != nil {
			return
		}
		page := region.Align(mapped, vm.HugePageSize, vm.HugePageSize)
		_ = calls.Advise(page, storage.Info().Pages != virtmem.NormalPages) // normal pages will do
		st.mapped, st.free = mapped, make(chan []byte, len(page)/stagingSize)
		for b := range slices.Chunk(page[:cap(st.free)*stagingSize], stagingSize) {
			st.free <- b
		}
	})
	select {
	case b := <-st.free:
		return b
	default:
		return nil
	}
}

func (st *staging) put(b []byte) { st.free <- b }

// unmap must come after the last call.
func (st *staging) unmap(storage *virtmem.Storage) {
	if st.mapped != nil {
		_ = storage.Seams().Memory.Unmap(st.mapped) // it fails only for a range that is not mapped
	}
}

// scratch is a small buffer.
type scratch struct{ bytes []byte }

var scratchPool = sync.Pool{New: func() any { return new(scratch) }}

// borrowScratch returns an empty one.
func borrowScratch() *scratch { return scratchPool.Get().(*scratch) }

func (s *scratch) giveBack() {
	if cap(s.bytes) <= 2<<maxChunkLog2 {
		s.bytes = s.bytes[:0]
		scratchPool.Put(s)
	}
}

func (s *scratch) sized(n int) []byte {
	s.bytes = slices.Grow(s.bytes[:0], n)[:n]
	return s.bytes
}
