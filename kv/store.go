package kv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/gate"
	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/internal/lock"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/vm"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// header is a Store's own state in the region, beside the root table.
type header struct {
	counters [region.Stripes]counters
	seed     uint64
	root     lock.Mutex // guards the root table. It comes before the index's duty, and that before the heap's
	kept     ledger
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
	since   time.Time
	storage *virtmem.Storage
	peers   *peers.Group // nil unless shared
	disk    *swap.Store  // nil for RAM only
	heap    *memalloc.Heap
	blocks  *blockstack.Table
	pool    *index.Pool
	ghosts  ghosts

	root  *lock.Duty
	rows  []kindRow
	kinds []atomic.Pointer[Kind] // this process's view of each row, perhaps out of date

	closing sync.Mutex // held by Close; guards last
	last    Stats      // as of Close
}

// Open makes an empty Store, or joins the shared one that opts names if it is there.
func Open(opts Options) (*Store, error) {
	storage, err := openStorage(&opts)
	if err != nil {
		return nil, err
	}
	s := &Store{
		opts: opts, since: time.Now(), storage: storage, peers: storage.Peers(), mem: storage.Bytes(),
		hashMask: ^opts.Seams.LostHashBits, now: storage.Seams().Clock,
		maxValue: int(min(opts.Memory/4, maxValueLen)),
		onGoHeap: opts.Seams.Memory == vm.Heap{},
	}
	if err := s.build(); err != nil {
		return nil, errors.Join(err, s.closeDisk(), storage.Close())
	}
	if err := storage.Join(s.repair); err != nil {
		s.heap.Close()
		return nil, errors.Join(fmt.Errorf("swapcache: Options.Shared: %w", err), s.closeDisk(), storage.Close())
	}
	return s, nil
}

func openStorage(opts *Options) (*virtmem.Storage, error) {
	if err := opts.checkModes(); err != nil {
		return nil, err
	}
	base := virtmem.Options{Size: opts.Memory, Lock: opts.Lock, HugePages: opts.HugePages, Seams: opts.Seams}
	if opts.Shared != "" {
		return openShared(opts, base)
	}
	if err := opts.checkSizes(); err != nil {
		return nil, err
	}
	storage, err := virtmem.Open(base)
	if err != nil {
		return nil, fmt.Errorf("swapcache: Options.Memory: %w", err)
	}
	return storage, nil
}

// build reserves the layers' tables, in the same order in every process.
func (s *Store) build() error {
	owners := maxKinds(s.opts.Memory)
	var errs [4]error
	var hdr []header
	hdr, errs[0] = virtmem.Reserve[header](s.storage, 1)
	s.rows, errs[1] = virtmem.Reserve[kindRow](s.storage, owners)
	s.ghosts, errs[2] = newGhosts(s.storage)
	s.pool, errs[3] = index.NewPool(s.storage, owners)
	err := errors.Join(errs[:]...)
	if err != nil {
		return err
	}
	if s.hdr = &hdr[0]; s.storage.Fresh() {
		s.hdr.seed = rand.Uint64() | 1
	}
	s.seed, s.root, s.kinds = s.hdr.seed, lock.NewDuty(&s.hdr.root, s.peers), make([]atomic.Pointer[Kind], owners)
	if s.opts.Dir != "" {
		opts := swap.Options{Dir: s.opts.Dir, Size: s.opts.Disk, Buffered: s.opts.BufferedIO, Owners: owners, Mode: s.opts.Mode}
		if s.disk, err = swap.Open(s.storage, opts, keeper{s}); err != nil {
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
	s.pool.Use(s.heap, s.storage.SuperblockSize())
	return nil
}

// call runs fn as one call on the store.
func (s *Store) call(fn func() error) error {
	pass, ok := s.gate.Enter()
	if !ok {
		return ErrClosed
	}
	defer s.gate.Leave(pass)
	return s.do(fn)
}

// do is call for one that has entered the gate. In a shared store fn can be abandoned at any wait
// for a lock, to start again after a repair. So it must note that it has taken effect before it waits again.
func (s *Store) do(fn func() error) (err error) {
	if s.peers == nil {
		return fn()
	}
	if err := s.peers.Do(func() { err = fn() }); err != nil {
		return fmt.Errorf("swapcache: %w", err)
	}
	return err
}

// Close waits for the calls in flight, and gives up the memory. A private store's entries and swap files go
// with it, and a shared store's stay. It does not wait for references or View's callbacks, whose values
// are valid until they end. A second Close does nothing.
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
