package memalloc

import (
	"errors"
	"fmt"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/blockmgr"
	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// ErrFull says that no memory is free, and none can be freed.
var ErrFull = errors.New("out of room")

// HeapOptions says what a Heap does under pressure. With the zero value it returns ErrFull.
type HeapOptions struct {
	Tenant BlockOwner  // the block owner, of all the blocks that are not Resident
	Swap   *swap.Store // takes the blocks that leave; if nil they are evicted
	// MaxBlock returns the BlockOwner's largest block in a Storage of the given size. Resident ones must leave room for it.
	MaxBlock func(size int64) int
	// Evictors is how many callers may make room at once; 0 means one. With more, the BlockOwner must be safe
	// for concurrent use. All that share a Storage must give the same.
	Evictors int
}

// heapConfig is what can be set only from inside this package.
type heapConfig struct {
	classSizes    []int // if empty, the usual ones
	extraManagers int   // managers outside the size classes, for the Heap's user to run; their blocks are Resident
	advice        fullAdvice
	features      compat.Features // none for an Allocator
}

// fullAdvice ends the text of an ErrFull with its cause and remedy, in words that the Heap's user knows.
type fullAdvice struct {
	atLimit      string // Resident and Kept blocks have all the memory that they may
	pinned       string // what is in the way is pinned
	pinnedOrKept string // the same, while there are Kept blocks, which may be in the way too
}

var defaultAdvice = fullAdvice{
	atLimit:      "the index and the entries that are kept in RAM have all that they may; delete some, or raise Memory",
	pinned:       "blocks that are being read or written are in the way",
	pinnedOrKept: "large kept entries with nowhere to move to, or blocks that are being read, are in the way",
}

// heapHeader is a Heap's state in the region, beside the table of superblock metadata.
type heapHeader struct {
	evictionLock lock.Mutex    // the first of them; see heap_evictor.go
	wanted       atomic.Int32  // free superblocks that are set aside for the holder of all those locks
	clock        atomic.Uint64 // the allocation clock; see ticksPerLap
	evicting     atomic.Bool   // small new blocks have had to wait for room, and more are likely to
	expiry       clock.Alarm   // due no later than any superblock's own alarm
	_            [region.LineSize]byte

	sequence       atomic.Uint64      // the last sequence number given to a queuePlace
	resident, kept atomic.Int32       // how many superblocks these two areas have
	sweeping       virtmem.Superblock // the first evictor's; see Eviction.sweeping

	swapper swapperState
	// used has a bit for each class that has ever had a superblock, so that a search passes over the rest.
	used [(maxClasses + 64) / 64]atomic.Uint64

	written, writtenBytes, clean atomic.Int64 // see HeapStats
}

// Heap hands out the blocks of one Storage, and makes room when that is full. It is safe for concurrent use.
//
// A new block is pinned. The caller fills it, and then either activates it through Blocks or gives it up with
// Unpin.
type Heap struct {
	storage  *virtmem.Storage
	mem      region.Mem
	blocks   *blockstack.Table
	managers *blockmgr.Set
	classes  *classes
	shards   shards
	hdr      *heapHeader
	meta     []superblockMeta // indexed by superblock
	opts     HeapOptions
	config   heapConfig
	clock    clock.Clock
	peers    *peers.Group

	spare             int // free superblocks that only moves may take
	evictionLocks     *lock.Set
	evictors          []*Eviction           // each is guarded by its lock
	lastWriteErr      atomic.Pointer[error] // nil if this process's latest write succeeded; it explains an ErrFull
	sweptInBackground atomic.Bool           // see Expire
	// Callers that need runs wait in line, so that a stream of others cannot keep one waiting.
	runQueue  sync.Mutex // taken before the eviction lock
	runServed time.Time  // when a caller in the line last got its run; guarded by runQueue

	swapper *swapper // nil without a disk

	budgets  sweepBudgets
	giveBack giveBackState
}

// NewHeap takes all of storage that is not yet reserved.
func NewHeap(storage *virtmem.Storage, opts HeapOptions) (*Heap, error) {
	h, err := newHeap(storage, opts, heapConfig{advice: defaultAdvice, features: compat.Of(compat.Version(storage.FormatVersion()))})
	if err != nil {
		return nil, err
	}
	if opts.Tenant != nil {
		h.giveBack.scavenger = storage.Scavenger()
	}
	return h, nil
}

// newHeap builds a Heap, and leaves it to the caller how free memory goes back to the system.
func newHeap(storage *virtmem.Storage, opts HeapOptions, config heapConfig) (*Heap, error) {
	h := &Heap{
		storage: storage, mem: storage.Bytes(), opts: opts, config: config, clock: storage.Clock().Now, peers: storage.Peers(),
		classes: newHeapClasses(storage, config, opts.Swap != nil),
	}
	h.shards.init(storage.Info().Size)
	var errs [4]error
	var hdr []heapHeader
	hdr, errs[0] = virtmem.Reserve[heapHeader](storage, 1)
	h.meta, errs[1] = virtmem.Reserve[superblockMeta](storage, storage.Cap())
	h.blocks, errs[2] = blockstack.NewTable(storage)
	h.managers, errs[3] = blockmgr.NewSet(storage, h.blocks, h.classManagers()+config.extraManagers, h.unregisterRun)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	h.hdr = &hdr[0]
	if err := h.reserveEvictors(); err != nil {
		return nil, err
	}
	h.meta = h.meta[:storage.Cap()]
	if opts.Tenant != nil {
		h.spare = 1 + len(h.evictors) // each evictor's moves may need one, and a victim's blocks may go to both Main and Probation
		first := h.evictors[0]
		first.costs, first.stayed = make([]uint32, storage.Cap()), make([]bool, storage.Cap())
		if opts.Swap != nil {
			for _, e := range h.evictors {
				e.batch.blocks, e.records = make([]outgoing, 0, maxBatch), make([]swap.Record, 0, maxBatch)
			}
			h.swapper = startSwapper(h)
		}
	}
	return h, nil
}

// Close stops the work in the background. The caller closes the Storage and the swap Store afterwards.
func (h *Heap) Close() {
	if h.swapper != nil {
		h.swapper.stop()
	}
}

// Swaps reports whether there is a disk.
func (h *Heap) Swaps() bool { return h.opts.Swap != nil }

// Blocks returns the table of the blocks' states. Unpin and Free go through the Heap.
func (h *Heap) Blocks() *blockstack.Table { return h.blocks }

// BlockSize returns the size of the block that Alloc gives for size bytes.
func (h *Heap) BlockSize(size int) int {
	blockSize, _ := h.classes.shape(size)
	return blockSize
}

func (h *Heap) manager(size int, area Area) *blockmgr.Manager {
	return h.managerOf(h.classes.of(size), area)
}

// pop allocates from a superblock that has room. If there is none, it returns the manager to grow.
func (h *Heap) pop(size int, area Area) (blockstack.Ref, *blockmgr.Manager) {
	class := h.classes.of(size)
	if area == Probation && class < min(shardedClasses, len(h.classes.sizes)) && h.shards.usable > 1 {
		return h.popInShard(class)
	}
	m := h.managerOf(class, area)
	if h.classes.isRun(class) {
		return 0, m
	}
	if ref, result := m.Alloc(h.now()); result != blockstack.None {
		return ref, nil
	}
	return 0, m
}

// TryAlloc returns a block of size bytes or more, if it can without waiting.
func (h *Heap) TryAlloc(size int, area Area) (blockstack.Ref, bool) {
	ref, m := h.pop(size, area)
	if m == nil {
		return ref, true
	}
	if area == Resident && h.opts.Tenant != nil {
		return 0, false // it needs a low superblock, which may have to be emptied first
	}
	if area == Kept {
		if _, runLen := h.classes.shape(size); !h.admits(area, runLen) {
			return 0, false
		}
	}
	if h.swapper != nil {
		defer h.swapper.poke()
	}
	return h.grow(m, size, area, h.spare+int(h.hdr.wanted.Load()))
}

// Alloc returns a block of size bytes or more, making room if it must. It may
// call the BlockOwner, so the caller must hold none of the BlockOwner's locks.
func (h *Heap) Alloc(size int, area Area) (blockstack.Ref, error) {
	return h.alloc(size, area, pinTimeout)
}

// AllocUnlessPinned is Alloc for a caller that can do without: it does not wait for pins to be dropped.
func (h *Heap) AllocUnlessPinned(size int, area Area) (blockstack.Ref, error) {
	return h.alloc(size, area, 0)
}

func (h *Heap) alloc(size int, area Area, patience time.Duration) (blockstack.Ref, error) {
	if size < 1 {
		return 0, fmt.Errorf("memalloc: allocate %d B: the size must be 1 or more", size)
	}
	if size <= h.storage.Len()*h.storage.SuperblockSize() {
		if ref, ok := h.TryAlloc(size, area); ok {
			return ref, nil
		}
		if h.swapper != nil {
			defer h.swapper.poke() // a Resident block, for which TryAlloc does not poke, uses up free superblocks too
		}
		if h.opts.Tenant != nil {
			return h.allocUnderPressure(size, area, patience)
		}
		if ref, ok := h.popInAnyShard(size, area); ok {
			return ref, nil
		}
		h.managers.ReleaseEmpty()
		if ref, ok := h.TryAlloc(size, area); ok {
			return ref, nil
		}
	}
	return 0, h.errFull(size, "free some blocks, or raise Memory")
}

func (h *Heap) errFull(size int, why string) error {
	return fmt.Errorf("memalloc: allocate %s of %s: %w: %s",
		bytesize.Format(size), bytesize.Format(h.storage.Info().Size), ErrFull, why)
}

// grow allocates a new block from m. If m is full it gets the lowest free run, provided that spare superblocks
// stay free.
func (h *Heap) grow(m *blockmgr.Manager, size int, area Area, spare int) (blockstack.Ref, bool) {
	return h.growFor(m, size, area, func(n int) (virtmem.Run, bool) { return h.take(area, n, spare) })
}

// growFor is growFrom for a new block rather than a moved one, so a run that it takes advances the allocation
// clock.
func (h *Heap) growFor(m *blockmgr.Manager, size int, area Area, take func(n int) (virtmem.Run, bool)) (blockstack.Ref, bool) {
	_, runLen := h.classes.shape(size)
	ticks := h.ticks(runLen)
	return h.growFrom(m, size, area, stampAt(h.hdr.clock.Load()+ticks), func(n int) (virtmem.Run, bool) {
		run, ok := take(n)
		if ok {
			h.hdr.clock.Add(ticks)
		}
		return run, ok
	})
}

// growFrom allocates a block with the given stamp from m. If m is full, take supplies it with a run of n
// superblocks.
func (h *Heap) growFrom(m *blockmgr.Manager, size int, area Area, stamp blockstack.Stamp, take func(n int) (virtmem.Run, bool)) (blockstack.Ref, bool) {
	blockSize, runLen := h.classes.shape(size)
	takeAndRegister := func() (virtmem.Run, bool) {
		run, ok := take(runLen)
		if ok {
			class := h.classes.of(size)
			h.hdr.used[class/64].Or(1 << (class % 64))
			h.registerRun(run, area)
		}
		return run, ok
	}
	if h.classes.isRun(h.classes.of(size)) {
		return m.Add(blockSize, stamp, takeAndRegister)
	}
	return m.Grow(blockSize, stamp, takeAndRegister)
}

// usedClasses yields the classes that have ever had a superblock.
func (h *Heap) usedClasses(yield func(int) bool) {
	for i := range h.hdr.used {
		for word := h.hdr.used[i].Load(); word != 0; word &= word - 1 {
			if !yield(i*64 + bits.TrailingZeros64(word)) {
				return
			}
		}
	}
}

// Unpin drops a pin on a block, which frees it if it is not active.
func (h *Heap) Unpin(ref blockstack.Ref) { h.managers.Settle(h.blocks.Unpin(ref)) }

// Free ends an active block, as soon as it has no pins. It returns false if the block is not active.
func (h *Heap) Free(ref blockstack.Ref) bool {
	change, ok := h.blocks.Deactivate(ref)
	h.managers.Settle(change)
	return ok
}
