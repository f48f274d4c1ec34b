package index

import (
	"fmt"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/lock"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/virtmem"
)

// depthLimit leaves enough bits of a prefix to spread a tablet's slots over its buckets. It allows 64 GiB of index.
const depthLimit = 18

// PoolHeader is a Pool's state in the region.
type PoolHeader struct {
	duty   lock.Mutex   // held to make or resize a tablet
	pages  atomic.Int64 // in use
	sparse atomic.Bool  // some tablet may be worth shrinking
}

// Pool is the memory that tables share: Resident blocks of a heap.
type Pool struct {
	heap     *memalloc.Heap
	mem      region.Mem
	hdr      *PoolHeader
	duty     *lock.Duty
	budget   int // pages
	maxDepth int

	// Guarded by duty.
	tables  []*Table
	blocked bool // a wait for pins was in vain, so until a tablet grows nobody waits again
}

// NewPool returns a Pool that may take all the Resident memory of heap.
func NewPool(storage *virtmem.Storage, heap *memalloc.Heap, hdr *PoolHeader) *Pool {
	size := storage.SuperblockSize()
	superblocks := int(heap.ResidentLimit() / int64(size))
	superblocks -= 2 + superblocks/128 // for directories and tablets' headers
	pages := superblocks * blockstack.Fit(size, region.PageSize)
	pages -= min(maxPages*5/4, pages/8) // a tablet that is being rebuilt exists twice
	return &Pool{
		heap: heap, mem: storage.Bytes(), hdr: hdr, duty: lock.NewDuty(&hdr.duty),
		budget: pages, maxDepth: min(bits.Len(uint(pages*9/8/maxPages)), depthLimit),
	}
}

// alloc returns a zeroed, active block.
func (p *Pool) alloc(size int, wait bool) (ref blockstack.Ref, err error) {
	if wait && !p.blocked {
		ref, err = p.heap.Alloc(size, memalloc.Resident)
		p.blocked = err != nil
	} else {
		ref, err = p.heap.AllocUnlessPinned(size, memalloc.Resident)
	}
	if err == nil {
		clear(p.mem.Bytes(ref.Offset(), size))
		p.heap.Blocks().Activate(ref)
	}
	return ref, err
}

func (p *Pool) forget(t *Table) {
	p.tables = slices.DeleteFunc(p.tables, func(other *Table) bool { return other == t })
}

// Trim shrinks the tablets that have emptied without their table's user noticing, as
// they do when entries expire. It reports whether that freed any pages.
func (p *Pool) Trim() bool {
	if !p.hdr.sparse.Swap(false) {
		return false
	}
	p.duty.Lock()
	defer p.duty.Unlock()
	before := p.hdr.pages.Load()
	for _, t := range p.tables {
		for i := range t.tablets(0, len(t.dir)) {
			t.resize(prefix(uint64(i)<<t.dirShift), false, false)
		}
	}
	return p.hdr.pages.Load() < before
}

// shrink gives the heap back the superblocks that freed pages add up to.
func (p *Pool) shrink() {
	for p.heap.Vacate(region.PageSize, p.movePages) {
		continue
	}
}

// movePages moves the pages that lie between two offsets.
func (p *Pool) movePages(from, to region.Offset) {
	for _, t := range p.tables {
		for tab := range t.lockedTablets {
			for i, old := range tab.hdr.pages[:tab.pages()] {
				if old.offset() < from || old.offset() >= to {
					continue
				}
				ref, ok := p.heap.TryAlloc(region.PageSize, memalloc.Resident)
				if !ok {
					return
				}
				copy(p.mem.Bytes(ref.Offset(), region.PageSize), p.mem.Bytes(old.offset(), region.PageSize))
				p.heap.Blocks().Activate(ref)
				region.StoreBarrier()
				tab.hdr.pages[i] = pageNumber(ref.Offset() / region.PageSize)
				t.hdr.epoch.Add(1)
				p.heap.Free(blockstack.Ref(old.offset()))
			}
		}
	}
}

// Check verifies every table. Nothing may be using them.
func (p *Pool) Check() error {
	total := 0
	for i, t := range p.tables {
		pages, err := t.check()
		if err != nil {
			return fmt.Errorf("index: table %d: %w", i, err)
		}
		total += pages
	}
	if count := p.hdr.pages.Load(); count != int64(total) {
		return fmt.Errorf("index: %d pages are in use, but the count is %d", total, count)
	}
	return nil
}
