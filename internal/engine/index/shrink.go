package index

import (
	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// Trim shrinks the tablets that have become sparse with no write to resize them, as happens when entries expire.
//
// It reports whether it freed any pages, or TrimInSteps has freed some since the last call. The second case counts
// because it may have happened just after the caller found itself short of room.
func (p *Pool) Trim() bool {
	freed := p.trim()
	freedInSteps := p.trimmed.Load() && p.trimmed.Swap(false) // looking first keeps the cache line shared
	return freed || freedInSteps
}

func (p *Pool) trim() bool {
	if !p.Sparse() || !p.hdr.sparse.Swap(false) {
		return false
	}
	p.resizeLock.LockOrAbandon()
	defer p.resizeLock.Unlock()
	before := p.hdr.pages.Load()
	for t := range p.tables {
		for first := range t.tablets {
			t.resize(first, false, false)
		}
	}
	return p.hdr.pages.Load() < before
}

// Sparse reports whether Trim may have work to do. It takes no lock.
func (p *Pool) Sparse() bool { return p.hdr.sparse.Load() }

// TrimInSteps is Trim for a caller that is not short of room. It lets other tablets
// grow between its steps, and returns early once stop reports true.
func (p *Pool) TrimInSteps(stop func() bool) {
	if !p.Sparse() {
		return
	}
	for owner := range swap.Owner(len(p.rows)) {
		for pos := Position(0); pos < End && p.Listed(owner); {
			if stop() {
				return
			}
			pos = p.trimTablet(owner, pos)
		}
	}
	// The flag stays set until here, so that a writer who needs the room meanwhile trims too, rather than evict.
	if p.trim() {
		p.trimmed.Store(true)
	}
}

// trimTablet shrinks the tablet that starts at pos if it is sparse, and returns where the next starts.
func (p *Pool) trimTablet(owner swap.Owner, pos Position) Position {
	p.resizeLock.LockOrAbandon()
	defer p.resizeLock.Unlock()
	if !p.Listed(owner) {
		return End
	}
	t, before := p.Table(owner), p.hdr.pages.Load()
	t.resize(prefix(pos), false, false)
	if p.hdr.pages.Load() < before {
		p.trimmed.Store(true)
	}
	return pos + End>>t.lookup(prefix(pos)).depth()
}

// Squeeze shrinks every tablet until it is nearly 100% full, and reports whether that freed any pages. It is for tables
// that are being refilled.
func (p *Pool) Squeeze() bool { return p.squeeze(refillLoad) }

// Tighten is Squeeze for tables that are in use. It shrinks each tablet only to growLoad.
func (p *Pool) Tighten() bool { return p.squeeze(growLoad) }

func (p *Pool) squeeze(load int) bool {
	p.resizeLock.LockOrAbandon()
	defer p.resizeLock.Unlock()
	before := p.hdr.pages.Load()
	for t := range p.tables {
		for first, tab := range t.tablets {
			s, _ := t.lock(first)
			pages := tab.hdr.count.all()/load + 1
			s.Unlock()
			if pages < tab.pages() {
				t.rebuild(first, tab, 1, pages, true)
			}
		}
	}
	return p.hdr.pages.Load() < before
}

// NeedsLastPage reports whether c's tablet has several pages, and would be Full with one less.
func (c *Cursor) NeedsLastPage() bool { return c.tab.needsLastPage() }

func (tab tablet) needsLastPage() bool {
	return tab.pages() > 1 && tab.hdr.count.all() >= (tab.pages()-1)*fullLoad
}

// Neighbor returns h, changed so that it belongs to c's tablet.
func (c *Cursor) Neighbor(h Hash) Hash {
	within := ^Hash(0) >> c.tab.depth()
	return c.hash&^within | h&within
}

// DropPage rebuilds the tablet of h with one page less, if it can do without, and reports whether it did.
func (t *Table) DropPage(h Hash) bool {
	p := t.pool
	p.resizeLock.LockOrAbandon()
	defer p.resizeLock.Unlock()
	s, w := t.lock(h.prefix())
	spare := w.pages() > 1 && !t.tablet(w).needsLastPage()
	s.Unlock()
	return spare && t.rebuild(prefix(t.StartOf(h)), t.tablet(w), 1, w.pages()-1, true)
}

// shrink packs the pages of one size together, and gives the heap back the superblocks that this empties.
func (p *Pool) shrink(pageSize int) {
	for p.heap.Vacate(pageSize, p.movePages) {
		continue
	}
}

// movePages moves the pages that lie between two offsets.
func (p *Pool) movePages(from, to region.Offset) {
	for t := range p.tables {
		for pos := Position(0); pos < End; {
			pos = t.visitTablet(pos, func(_ *stripe, tab tablet) { t.movePages(tab, from, to) })
		}
	}
}

// movePages copies those of a tablet's pages that lie between two offsets to new blocks. Its stripe must be locked.
func (t *Table) movePages(tab tablet, from, to region.Offset) {
	heap := t.pool.heap
	for i, number := range tab.hdr.pages[:tab.pages()] {
		old := t.pageOffset(number)
		if old < from || old >= to {
			continue
		}
		ref, ok := heap.TryAlloc(t.pageSize(), memalloc.Resident)
		if !ok {
			return
		}
		copy(t.mem.Bytes(ref.Offset(), t.pageSize()), t.mem.Bytes(old, t.pageSize()))
		heap.Blocks().Activate(ref)
		region.StoreBarrier() // a reader that finds the new page must find it filled
		tab.hdr.pages[i] = t.pageNumber(ref)
		crash.PageMoved.Pass()
		t.row.epoch.Add(1)
		heap.Free(blockstack.Ref(old))
	}
}
