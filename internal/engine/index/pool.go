package index

import (
	"errors"
	"math"
	"math/bits"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/base/holdtime"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/virtmem"
)

// depthLimit leaves enough bits of a prefix to spread a tablet's slots over its buckets. It allows 64 GiB of index.
const depthLimit = 18

// poolHeader is a Pool's state in the region, beside its tables' rows.
type poolHeader struct {
	stripes    [stripes]stripe
	serial     atomic.Uint64 // the end of the last lease
	trailers   atomic.Int64  // pages in use that have one
	_          [region.LineSize - 16]byte
	resizeLock lock.Mutex   // held to make, rebuild or free a tablet
	pages      atomic.Int64 // in use
	sparse     atomic.Bool  // some tablet may be worth shrinking
	manyTables atomic.Bool  // there has been more than one table
	replacing  replacement  // guarded by resizeLock
}

// Pool is the memory that tables share: Resident blocks of a heap.
type Pool struct {
	heap       *memalloc.Heap
	storage    *virtmem.Storage
	mem        region.Mem
	peers      *peers.Group
	hdr        *poolHeader
	rows       []tableRow
	views      []atomic.Pointer[Table]
	resizeLock *lock.LongMutex
	mostPages  int // the budget, at the storage's largest size
	maxDepth   int
	setAside   func() int
	lastShown  uint8 // the highest tag of a slot that is not hidden

	waitFailed bool // an allocation waited for pins in vain, so none waits again until a tablet has grown; guarded by resizeLock

	trimmed atomic.Bool // TrimInSteps has freed pages, and Trim has not reported that yet
}

// NewPool reserves a Pool for the given number of owners. It cannot be used until it has a heap.
func NewPool(storage *virtmem.Storage, owners int) (*Pool, error) {
	hdr, errHeader := virtmem.Reserve[poolHeader](storage, 1)
	rows, errRows := virtmem.Reserve[tableRow](storage, owners)
	if err := errors.Join(errHeader, errRows); err != nil {
		return nil, err
	}
	if storage.Fresh() { // so that a serial number from before a restart is unlikely to come again
		hdr[0].serial.Store(entropy.Uint64() >> 2 / serialLease * serialLease)
	}
	p := &Pool{
		storage: storage, mem: storage.Bytes(), peers: storage.Peers(), hdr: &hdr[0], rows: rows, lastShown: math.MaxUint8,
		views: make([]atomic.Pointer[Table], owners), resizeLock: lock.NewLongMutex(&hdr[0].resizeLock, storage.Peers()),
	}
	p.resizeLock.Timed = holdtime.IndexResize
	return p, nil
}

// Use gives the pool its heap, whose Resident memory it may take all of. It also fixes the size of the directories, at
// enough for one table to fill that memory.
func (p *Pool) Use(heap *memalloc.Heap) {
	p.heap = heap
	p.mostPages = p.pagesIn(heap.MaxResidentAt(int64(len(p.mem))))
	p.maxDepth = min(bits.Len(uint(p.mostPages*9/8/maxPages)), depthLimit)
}

// HideTagsFrom leaves the slots with that tag, or a higher one, out of Len. It must come before any table is used.
func (p *Pool) HideTagsFrom(tag uint8) { p.lastShown = tag - 1 }

// Hides reports whether a Place that came from a slot is hidden.
func (p *Pool) Hides(place Place) bool { return place.Tag() > p.lastShown }

// budget returns the pages that the tables may have, if none has a trailer.
func (p *Pool) budget() int {
	superblocks := p.heap.MaxResidentAt(p.storage.Info().Size)
	if p.setAside != nil {
		superblocks = max(superblocks-p.setAside(), superblocks/8)
	}
	return p.pagesIn(superblocks)
}

// SetAside has the tables do without as many superblocks as a function says from time to time. It must come before any is used.
func (p *Pool) SetAside(superblocks func() int) { p.setAside = superblocks }

// OverBudget reports whether the tables have more pages than they may now.
func (p *Pool) OverBudget() bool { return p.pagesLeft() < 0 }

// pagesIn returns how many pages of buckets fit in that many superblocks, after the index's other needs.
func (p *Pool) pagesIn(superblocks int) int {
	superblocks -= 2 + superblocks/128 // for directories and tablets' headers
	pages := superblocks * blockstack.Fit(p.storage.SuperblockSize(), region.PageSize)
	return pages - min(maxPages*5/4, pages/8) // a tablet that is being rebuilt exists twice
}

// pagesPerSuperblock returns how many fit in one, without trailers and with.
func (p *Pool) pagesPerSuperblock() (plain, larger int) {
	return blockstack.Fit(p.storage.SuperblockSize(), region.PageSize), blockstack.Fit(p.storage.SuperblockSize(), trailerPage)
}

// pagesLeft returns how many more plain pages the budget allows.
func (p *Pool) pagesLeft() int {
	plain, larger := p.pagesPerSuperblock()
	return p.budget() - int(p.hdr.pages.Load()) - int(p.hdr.trailers.Load())*(plain-larger)/larger
}

// pagesLeft returns how many more of t's pages the budget allows.
func (t *Table) pagesLeft() int {
	if !t.trailer {
		return t.pool.pagesLeft()
	}
	plain, larger := t.pool.pagesPerSuperblock()
	return t.pool.pagesLeft() * larger / plain
}

// trailers returns how many trailers n pages of t's have.
func (t *Table) trailers(n int) int64 {
	if !t.trailer {
		return 0
	}
	return int64(n)
}

func (t *Table) countPages(n int) {
	t.pool.hdr.pages.Add(int64(n))
	t.pool.hdr.trailers.Add(t.trailers(n))
}

// Len returns the sum of the tables' Lens.
func (p *Pool) Len() (n int64) {
	for i := range p.hdr.stripes {
		n += p.hdr.stripes[i].count.Load()
	}
	return n
}

// alloc returns a zeroed, active block. If wait is set it may wait for pinned blocks to be released. The caller holds
// the resize lock.
func (p *Pool) alloc(size int, wait bool) (ref blockstack.Ref, err error) {
	if wait && !p.waitFailed {
		ref, err = p.heap.Alloc(size, memalloc.Resident)
		p.waitFailed = err != nil
	} else {
		ref, err = p.heap.AllocUnlessPinned(size, memalloc.Resident)
	}
	if err == nil {
		clear(p.mem.Bytes(ref.Offset(), size))
		p.heap.Blocks().Activate(ref)
	}
	return ref, err
}
