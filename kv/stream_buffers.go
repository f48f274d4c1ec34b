package kv

import (
	"runtime"
	"slices"
	"sync"
	"weak"

	"github.com/swapcache/swapcache/internal/region"
)

// A stream's bytes wait in the Go heap, since a slow one that held part of the region would hold up other calls.
// Each stream has a small buffer of its own. A store also lends a few larger ones, which are what make a stream fast,
// and for which no one waits.

const (
	smallPayload  = 64 << 10
	streamPayload = 256 << 10
	// streamBufferSize leaves room for the heads, summaries and padding among that much of an object's records.
	streamBufferSize = streamPayload + 24<<10
)

// streamBuffers is the larger buffers. They are made when they are first needed.
type streamBuffers struct {
	mu   sync.Mutex
	free []*streamBuffer
	left int // to be made
}

// streamBuffer starts on a page, as direct I/O needs.
type streamBuffer struct{ bytes []byte }

// newStreamBuffers allows 3 MiB of them, or less for a small store, and 0.4% of a large one's memory more.
func newStreamBuffers(memory int64) *streamBuffers {
	return &streamBuffers{left: int(min(max(memory/10/streamBufferSize, 3), 11) + min(memory/256/streamBufferSize, 256))}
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
	b := &streamBuffer{region.Align(make([]byte, streamBufferSize+region.PageSize), streamBufferSize, region.PageSize)}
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
