package kv

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/engine/keyhash"
	"github.com/swapcache/swapcache/internal/faultlog"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// Open makes a Store with the entries that Dir holds, or joins the shared one that opts names if it is there.
func Open(opts Options) (*Store, error) {
	since := time.Now()
	storage, err := openStorage(&opts)
	if err != nil {
		return nil, err
	}
	s := &Store{
		opts: opts, since: since, loads: loadGroup{byID: map[loadID]*loadCall{}}, closed: make(chan struct{}), storage: storage, peers: storage.Peers(), mem: storage.Bytes(),
		features: compat.Of(compat.Version(storage.FormatVersion())), now: storage.Clock().Now,
		logger: cmp.Or(opts.Logger, slog.Default()), faults: faultlog.New(opts.Logger),
		onGoHeap: opts.Seams.Memory == vm.Heap{},
	}
	s.maintainer.woken = make(chan struct{}, 1)
	s.maxValue.Store(int64(maxValueOf(opts.Memory)))
	if err := s.build(); err != nil {
		return nil, errors.Join(err, s.closeFiles(storage.Close))
	}
	if err := storage.Join(s.repair, s.restoreFromDir); err != nil {
		s.heap.Close()
		return nil, errors.Join(err, s.closeFiles(storage.Close))
	}
	s.releaseDead()
	s.watchSharedFile()
	s.startMaintenance()
	return s, nil
}

func openStorage(opts *Options) (*virtmem.Storage, error) {
	if err := opts.checkModes(); err != nil {
		return nil, err
	}
	base := virtmem.Options{Size: opts.Memory, MaxSize: opts.MaxMemory, Lock: opts.Lock, Pages: opts.Pages, Seams: opts.Seams}
	// Huge pages spare each call two misses of the TLB. Memory is 0 for a store that is being joined, which may be large.
	if base.Pages == "" && (opts.Memory >= 32<<20 || opts.Memory == 0) {
		base.Pages = virtmem.TransparentPages
	}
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

// build reserves each layer's tables in the region. Every process does so in the same order, and so finds them at the
// same offsets.
func (s *Store) build() error {
	owners, secret := maxKinds(s.opts.Memory), entropy.Uint64()
	evictors := s.evictors()
	if o := s.opts; o.Dir != "" {
		var err error
		s.disk, err = swap.Open(s.storage, swap.Options{
			Dir: o.Dir, Size: o.Disk, Buffered: o.BufferedIO, Owners: owners, Writers: evictors, Mode: o.Mode,
			Persist: !o.Scratch, Durable: o.Durable, Compress: o.Compress, Discard: o.Scratch, WriteBudget: o.WriteBudget, Timeout: o.DiskTimeout, Faults: s.faults,
		}, recordIndex{s})
		if err != nil {
			return fmt.Errorf("swapcache: Options.Dir: %w", err)
		}
		owners, secret = s.disk.Owners(), s.disk.ID() // the files hold hashes, so the secret must outlast a restart
	}
	var errs [6]error
	var hdr []header
	hdr, errs[0] = virtmem.Reserve[header](s.storage, 1)
	s.rows, errs[1] = virtmem.Reserve[kindRow](s.storage, owners)
	s.ghosts, errs[2] = newGhosts(s.storage, s.opts.Disk, s.features.GhostSpacing)
	s.pool, errs[3] = index.NewPool(s.storage, owners)
	s.watches, errs[4] = newWatches(s.storage)
	errs[5] = s.reserveLeaks()
	err := errors.Join(errs[:]...)
	if err == nil {
		err = s.reserveObjects()
	}
	if err != nil {
		return err
	}
	s.hdr = &hdr[0]
	if s.storage.Fresh() {
		s.hdr.secret = secret
	}
	s.hasher.Init(keyhash.Options{Secret: s.hdr.secret, Unkeyed: !s.features.KeyedHash, LostBits: s.opts.Seams.LostHashBits})
	s.rootLock = lock.NewLongMutex(&s.hdr.rootLock, s.peers)
	s.kinds = make([]atomic.Pointer[Kind], owners)
	s.heap, err = memalloc.NewHeap(s.storage, memalloc.HeapOptions{Tenant: blockOwner{s}, Swap: s.disk, Evictors: evictors, MaxBlock: func(memory int64) int {
		largest := headLen(maxKeyLen, 0) + maxValueOf(memory)
		return largest + largest/128 + diskCopySize // View sizes its block from a record's rounded length
	}})
	if err != nil {
		return err
	}
	s.blocks = s.heap.Blocks()
	s.pool.Use(s.heap)
	return nil
}

// maxEvictors is as many as 32 cores could keep busy.
const maxEvictors = 32

// evictors returns how many callers may make room at once. Each keeps a superblock spare, and with a disk has buffers
// of its own, so there are only as many as cost about 2% of memory, and as this process has cores for.
// The processes of a shared store must agree, so there the cores do not count.
func (s *Store) evictors() int {
	switch {
	case !s.features.ParallelEviction:
		return 1
	case s.opts.Seams.Evictors != 0:
		return s.opts.Seams.Evictors
	}
	n := min(s.storage.LenAt(s.opts.Memory)/64, maxEvictors)
	if s.opts.Dir != "" {
		n = min(n, int((s.opts.Memory+96<<20)/(64<<20)))
	}
	if s.peers == nil {
		n = min(n, max(runtime.GOMAXPROCS(0), 2))
	}
	return max(n, 1)
}
