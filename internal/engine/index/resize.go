package index

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
)

// Load factors, as slots in use for each page of 320. A fuller tablet takes less memory, but has longer probes.
const (
	growLoad  = slotsPerPage * 87 / 100 // at which a tablet grows
	tightLoad = slotsPerPage * 89 / 100 // at which it grows if that costs entries their place in RAM
	fullLoad  = slotsPerPage * 92 / 100 // beyond which searches grow long
	roomyLoad = slotsPerPage * 78 / 100 // at which it grows if the index is a small part of a full store
	emptyLoad = slotsPerPage * 15 / 100 // under which it shrinks
)

// smallPages is the size past which a tablet splits early, until its table has all 64 stripes. A lower value spreads
// writers sooner, but makes a small table take more pages.
const smallPages = 4

// Full reports whether c's tablet can take no more slots.
func (c *Cursor) Full() bool { return c.tab.hdr.count.all() >= c.tab.pages()*fullLoad }

// WantsResize reports whether Resize has work to do on c's tablet.
func (c *Cursor) WantsResize() bool { return c.table.plan(c.tab) != c.tab.pages() }

// plan returns the number of pages that a tablet should have. Its stripe must be locked.
func (t *Table) plan(tab tablet) int {
	p, pages, count := t.pool, tab.pages(), tab.hdr.count.all()
	if count < pages*emptyLoad {
		return min(count*2/growLoad+1, pages)
	}
	if count < pages*roomyLoad || pages == 0 {
		return pages
	}
	if count < pages*growLoad && !p.canBeRoomy() {
		return pages
	}
	// A tablet grows by 25% as a rule, and doubles while it is small and the pool is nearly unused. The steps get
	// smaller as the budget runs out, so that all tablets are about equally full when it has.
	budget := p.budget()
	left, step := t.pagesLeft(), pages/4
	if t.row.leavesReserve && pages >= smallPages && p.hdr.manyTables.Load() {
		left -= budget / 32 // the reserve for small tables, and for those that cannot evict
	}
	// Without a disk, the number of keys stops rising once values have filled memory. So when little is free,
	// a large step would evict entries to make slots that are never used.
	ramOnly, free, all := !p.heap.Swaps(), p.storage.Free(), p.storage.Len()
	switch {
	case count < pages*growLoad:
		step = pages / 16
	case ramOnly && free < all/12 && count < pages*tightLoad:
		return pages
	case ramOnly && free < all/12:
		step = 1
	case ramOnly && free < all/4, left < budget/4:
		step = pages / 16
	case left > budget*15/16 && pages < maxPages/2:
		step = pages
	}
	pages += max(min(max(step, 1), left), 0)
	if tab.depth() == p.maxDepth {
		return min(pages, maxPages)
	}
	return pages
}

// canBeRoomy reports whether memory is full, and nearly all of it with values. Each new entry then displaces another,
// and a removal takes half as long at roomyLoad as at growLoad. That is worth the 1% of memory that it costs at most.
func (p *Pool) canBeRoomy() bool {
	all := p.storage.Len()
	return p.storage.Free() < all/16 && p.hdr.pages.Load()*region.PageSize < int64(all)*int64(p.storage.SuperblockSize())/14
}

// Resize rebuilds the tablet of h at the size that it should have. Unless wait
// is set, it leaves that to later if another tablet is being rebuilt or pins are in the way.
// It may make the heap swap, so the caller must hold no stripe. It returns false if it could not get the memory.
func (t *Table) Resize(h Hash, wait bool) bool {
	if wait {
		t.pool.resizeLock.LockOrAbandon()
	} else if !t.pool.resizeLock.TryLockOrAbandon() {
		return true
	}
	defer t.pool.resizeLock.Unlock()
	return t.resize(h.prefix(), true, wait)
}

// resize rebuilds the tablet of p at the size that plan gives, splitting it if it is large. The caller holds the resize
// lock.
func (t *Table) resize(p prefix, mayGrow, wait bool) bool {
	pool := t.pool
	if !t.Alive() {
		return true
	}
	s, w := t.lock(p)
	old := t.tablet(w)
	pages := t.plan(old)
	s.Unlock()
	if pages == old.pages() || pages > old.pages() && !mayGrow {
		return true
	}

	if pages > maxPages || pages > max(old.pages(), smallPages) && old.depth() < min(stripeBits, pool.maxDepth) {
		return t.rebuild(p, old, 2, (pages+1)/2, wait)
	}
	return t.rebuild(p, old, 1, pages, wait)
}

// rebuild puts n new tablets, 1 or 2, of the given size each in the place of old. It reports whether it could. It
// allocates them with no stripe locked, because an allocation may swap entries out. The caller holds the resize lock.
func (t *Table) rebuild(p prefix, old tablet, n, pages int, wait bool) bool {
	var storage [2]tablet
	parts := storage[:n]
	for i := range parts {
		var err error
		parts[i], err = t.newTablet(pages, old.depth()+n-1, wait)
		if err != nil {
			t.freeTablet(parts[:i]...)
			return false
		}
	}
	if !t.replace(p, old, parts) {
		t.freeTablet(parts...)
		return false
	}
	t.freeTablet(old)
	if n*pages < old.pages() {
		t.pool.shrink(t.pageSize())
	} else {
		t.pool.waitFailed = false
	}
	return true
}

// replace copies old's slots into one new tablet or two, and puts those in its place. It fails if they do not fit.
func (t *Table) replace(p prefix, old tablet, parts []tablet) bool {
	s, _ := t.lock(p)
	defer s.Unlock()
	half := prefix(uint64(len(parts)-1) << 31 >> old.depth()) // the bit that tells the parts apart
	// The upper part may get another stripe. Only the holder of the resize lock ever locks two.
	if upper := t.stripe(parts[0].tabletWord, p|half); upper != s {
		upper.LockOrAbandon(t.pool.peers)
		defer upper.Unlock()
	}
	for s := range t.slots(old) {
		to := parts[0]
		if prefix(s.print)&half != 0 { // that bit is below those which are implied
			to = parts[1]
		}
		if to.fullForRefill() {
			return false
		}
		t.insertUnpublished(to, s)
	}
	crash.TabletBuilt.Pass()
	r := &t.pool.hdr.replacing
	r.owner = t.owner
	r.prefixes = [2]prefix{p &^ half, p | half}
	r.parts = [2]tabletWord{parts[0].tabletWord, parts[len(parts)-1].tabletWord}
	r.armed.Store(true)
	t.finishReplacing()
	return true
}

// replacement is a redo record for a change to a directory. The change takes many stores, so it is written down first,
// and a repair finishes it if the process dies part of the way through.
type replacement struct {
	armed    atomic.Bool
	owner    swap.Owner
	prefixes [2]prefix
	parts    [2]tabletWord // the same twice, unless it is a split
}

// finishReplacing carries out the pool's replacement. Doing so twice is harmless.
func (t *Table) finishReplacing() {
	r := &t.pool.hdr.replacing
	t.publish(r.prefixes[1], r.parts[1])
	t.publish(r.prefixes[0], r.parts[0])
	t.row.epoch.Add(1)
	r.armed.Store(false)
}

func (t *Table) newTablet(pages, depth int, wait bool) (tablet, error) {
	pool := t.pool
	ref, err := pool.alloc(region.SizeOf[tabletHeader](), wait)
	if err != nil {
		return tablet{}, err
	}
	tab := t.tablet(makeTabletWord(ref.Offset(), pages, depth))
	for i := range pages {
		page, err := pool.alloc(t.pageSize(), wait)
		if err != nil {
			t.freeTablet(t.tablet(makeTabletWord(ref.Offset(), i, depth)))
			return tablet{}, err
		}
		tab.hdr.pages[i] = t.pageNumber(page)
		t.countPages(1)
	}
	return tab, nil
}

func (t *Table) freeTablet(tabs ...tablet) {
	for _, tab := range tabs {
		for ref := range t.blocks(tab) {
			t.pool.heap.Free(ref)
		}
		t.countPages(-tab.pages())
	}
}
