package kv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/gate"
	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/vm"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// header is a Store's own state in the region.
type header struct {
	counters [region.Stripes]counters
	seed     uint64
	index    index.PoolHeader
}

// Store is a region, a swap directory and the kinds in them. It is safe for concurrent use.
type Store struct {
	gate     gate.Gate
	mem      region.Mem
	hdr      *header
	seed     uint64 // odd, so that multiplying by it loses nothing
	hashMask uint64
	now      clock.Clock
	maxValue int
	onGoHeap bool

	opts    Options
	storage *virtmem.Storage
	disk    *swap.Store // nil for RAM only
	heap    *memalloc.Heap
	blocks  *blockstack.Table
	pool    *index.Pool
	ghosts  ghosts

	owners [swap.MaxOwners]atomic.Pointer[Kind]
	mu     sync.Mutex // guards kinds
	kinds  map[string]*Kind

	closing sync.Mutex // held by Close; guards last
	last    Stats      // as of Close
}

// Open makes an empty Store.
func Open(opts Options) (*Store, error) {
	if err := opts.check(); err != nil {
		return nil, err
	}
	storage, err := virtmem.Open(virtmem.Options{Size: opts.Memory, Lock: opts.Lock, HugePages: opts.HugePages, Seams: opts.Seams})
	if err != nil {
		return nil, fmt.Errorf("swapcache: Options.Memory: %w", err)
	}
	s := &Store{
		opts: opts, storage: storage, mem: storage.Bytes(), kinds: map[string]*Kind{},
		seed: rand.Uint64() | 1, hashMask: ^opts.Seams.LostHashBits, now: storage.Seams().Clock,
		maxValue: int(min(opts.Memory/4, maxValueLen)),
		onGoHeap: opts.Seams.Memory == vm.Heap{},
	}
	if err := s.build(); err != nil {
		return nil, errors.Join(err, s.closeDisk(), storage.Close())
	}
	return s, nil
}

func (s *Store) build() error {
	hdr, err := virtmem.Reserve[header](s.storage, 1)
	if err != nil {
		return err
	}
	s.hdr = &hdr[0]
	s.hdr.seed = s.seed
	if s.ghosts, err = newGhosts(s.storage); err != nil {
		return err
	}
	if s.opts.Dir != "" {
		s.disk, err = swap.Open(s.storage, swap.Options{Dir: s.opts.Dir, Size: s.opts.Disk, Buffered: s.opts.BufferedIO}, keeper{s})
		if err != nil {
			return fmt.Errorf("swapcache: Options.Dir: %w", err)
		}
	}
	largest := headLen(maxKeyLen, 0) + s.maxValue
	s.heap, err = memalloc.NewHeap(s.storage, memalloc.HeapOptions{
		Tenant: tenant{s}, Swap: s.disk,
		MaxBlock: largest + largest/128 + homeSize, // View sizes its block from a record's rounded length
	})
	if err != nil {
		return err
	}
	s.blocks = s.heap.Blocks()
	s.pool = index.NewPool(s.storage, s.heap, &s.hdr.index)
	return nil
}

// Kind returns the kind with the given name, which it creates if there is none.
func (s *Store) Kind(name string) (*Kind, error) {
	pass, ok := s.gate.Enter()
	if !ok {
		return nil, ErrClosed
	}
	defer s.gate.Leave(pass)
	s.mu.Lock()
	defer s.mu.Unlock()
	if k, ok := s.kinds[name]; ok {
		return k, nil
	}
	if len(s.kinds) == len(s.owners) {
		return nil, fmt.Errorf("swapcache: kind %q: a store holds at most %d kinds", name, len(s.owners))
	}
	k := &Kind{store: s, owner: swap.Owner(len(s.kinds))}
	var err error
	if k.index, err = s.pool.NewTable(stripeBits); err != nil {
		return nil, fmt.Errorf("swapcache: kind %q: %w", name, err)
	}
	if s.disk != nil {
		if k.file, err = s.disk.Create(k.owner); err != nil {
			k.index.Free()
			return nil, fmt.Errorf("swapcache: Options.Dir: %w", err)
		}
	}
	s.kinds[name] = k
	s.owners[k.owner].Store(k)
	return k, nil
}

// allKinds yields the kinds in the order of their making.
func (s *Store) allKinds(yield func(*Kind) bool) {
	for i := range s.owners {
		if k := s.owners[i].Load(); k == nil || !yield(k) {
			return
		}
	}
}

// Close waits for the calls in flight, then frees the memory and removes the swap
// files. It does not wait for View's callbacks, whose values stay valid until they
// return. A second Close does nothing.
func (s *Store) Close() error {
	s.closing.Lock()
	defer s.closing.Unlock()
	if !s.gate.Close() {
		return nil
	}
	s.heap.Close()
	s.last = s.stats()
	return errors.Join(s.closeDisk(), s.gate.Release(s.storage.Close))
}

func (s *Store) closeDisk() error {
	if s.disk == nil {
		return nil
	}
	return s.disk.Close()
}
