package memalloc

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/gate"
	"github.com/swapcache/swapcache/virtmem"
)

// Errors of an Allocator, beside ErrFull. Match them with errors.Is.
var (
	ErrClosed   = errors.New("memalloc: allocator is closed")
	ErrBadBlock = errors.New("memalloc: block is free already, or is not from this allocator")
)

// Options configures an Allocator. Only Memory is required.
type Options struct {
	Memory    int64            // all the RAM that it uses, in bytes: 1 MiB or more
	Lock      virtmem.LockMode // whether to keep the pages out of the system's swap
	HugePages bool             // use huge pages if there are any
}

// Block is an allocation. It holds no Go pointer, so the collector ignores any number of them.
type Block struct {
	ref       blockstack.Ref
	size      uint32
	allocator uint32
}

// Allocator hands out memory that the garbage collector does not see. It is safe for concurrent use.
type Allocator struct {
	gate    gate.Gate
	id      uint32
	storage *virtmem.Storage
	heap    *Heap
}

var allocators atomic.Uint32

// New maps the memory for an Allocator. Pages cost RAM only once they are used.
func New(opts Options) (*Allocator, error) {
	storage, err := virtmem.Open(virtmem.Options{Size: opts.Memory, Lock: opts.Lock, HugePages: opts.HugePages})
	if err != nil {
		return nil, fmt.Errorf("memalloc: Options.Memory: %w", err)
	}
	heap, err := NewHeap(storage, HeapOptions{})
	if err != nil {
		return nil, errors.Join(err, storage.Close())
	}
	return &Allocator{id: allocators.Add(1), storage: storage, heap: heap}, nil
}

// Alloc returns a block of size bytes, from 1 to 4 GiB less one, aligned to 8. It is not zeroed.
// The caller must Free it.
func (a *Allocator) Alloc(size int) (Block, error) {
	pass, ok := a.gate.Enter()
	if !ok {
		return Block{}, ErrClosed
	}
	defer a.gate.Leave(pass)
	if int64(size) > math.MaxUint32 {
		return Block{}, fmt.Errorf("memalloc: allocate %d B: the size must be under 4 GiB", size)
	}
	ref, err := a.heap.Alloc(size, Resident)
	if err != nil {
		return Block{}, err
	}
	a.heap.blocks.Activate(ref)
	return Block{ref, uint32(size), a.id}, nil
}

// Bytes returns a block's memory, which is valid until Free or Close.
// It returns nil for another allocator's block, and after Close.
func (a *Allocator) Bytes(b Block) []byte {
	if b.allocator != a.id || a.gate.Closed() {
		return nil
	}
	return a.heap.mem.Bytes(b.ref.Offset(), int(b.size))
}

// Free gives a block back. It returns ErrBadBlock for a second Free, unless the block has been allocated again.
func (a *Allocator) Free(b Block) error {
	pass, ok := a.gate.Enter()
	if !ok {
		return ErrClosed
	}
	defer a.gate.Leave(pass)
	if b.allocator != a.id || !a.heap.blocks.Valid(b.ref) || !a.heap.Free(b.ref) {
		return ErrBadBlock
	}
	return nil
}

// Close waits for the calls in flight, and unmaps all the blocks. A second Close does nothing.
func (a *Allocator) Close() error {
	if !a.gate.Close() {
		return nil
	}
	a.heap.Close()
	return a.storage.Close()
}
