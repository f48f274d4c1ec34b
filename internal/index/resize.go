package index

import (
	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/region"
)

// Loads, in slots for each page of 320.
const (
	growLoad  = slotsPerPage * 85 / 100 // at which a tablet grows
	fullLoad  = slotsPerPage * 92 / 100 // beyond which searches grow long
	emptyLoad = slotsPerPage * 15 / 100 // under which it shrinks
)

// Full reports whether c's tablet can take no more slots.
func (c *Cursor) Full() bool { return int(c.tab.hdr.count) >= c.tab.pages()*fullLoad }

// WantsResize reports whether Resize has work to do on c's tablet.
func (c *Cursor) WantsResize() bool { return c.table.pool.plan(c.tab) != c.tab.pages() }

// plan returns the number of pages that a tablet should have. Its stripe must be locked.
func (p *Pool) plan(tab tablet) int {
	pages, count := tab.pages(), int(tab.hdr.count)
	if count < pages*emptyLoad {
		return min(count*2/growLoad+1, pages)
	}
	if count < pages*growLoad {
		return pages
	}
	// Steps get smaller as memory runs out, so that all tablets are about as full when it does.
	left, step := p.budget-int(p.hdr.pages.Load()), pages/4
	if left < p.budget/4 {
		step = pages / 16
	} else if left > p.budget*15/16 && pages < maxPages/2 {
		step = pages
	}
	pages += max(min(max(step, 1), left), 0)
	if tab.depth() == p.maxDepth {
		return min(pages, maxPages)
	}
	return pages
}

// Resize rebuilds the tablet of h at the size that it should have. Unless wait
// is set, it leaves that to later if another tablet is being rebuilt or pins are in the way.
// It may make the heap swap, so the caller must hold no stripe. It returns false if it could not get the memory.
func (t *Table) Resize(h Hash, wait bool) bool {
	if wait {
		t.pool.duty.Lock()
	} else if !t.pool.duty.TryLock() {
		return true
	}
	defer t.pool.duty.Unlock()
	return t.resize(h.prefix(), true, wait)
}

func (t *Table) resize(p prefix, mayGrow, wait bool) bool {
	pool := t.pool
	t.stripe(p).Lock()
	old := t.tablet(t.lookup(p))
	pages := pool.plan(old)
	t.stripe(p).Unlock()
	if pages == old.pages() || pages > old.pages() && !mayGrow {
		return true
	}

	var storage [2]tablet
	parts, depth := storage[:1], old.depth()
	if pages > maxPages {
		parts, depth, pages = storage[:], depth+1, (pages+1)/2
	}
	for i := range parts {
		var err error
		if parts[i], err = t.newTablet(pages, depth, wait); err != nil {
			t.freeTablet(parts[:i]...)
			return false
		}
	}
	if !t.replace(p, old, parts) {
		t.freeTablet(parts...)
		return false
	}
	t.freeTablet(old)
	if len(parts)*pages < old.pages() {
		pool.shrink()
	} else {
		pool.blocked = false
	}
	return true
}

// replace copies old's slots into one new tablet or two, and puts those in its place. It fails if they do not fit.
func (t *Table) replace(p prefix, old tablet, parts []tablet) bool {
	t.stripe(p).Lock()
	defer t.stripe(p).Unlock()
	half := prefix(uint64(len(parts)-1) << 31 >> old.depth()) // the bit that tells the parts apart
	for slot, e := range t.slots(old) {
		to := parts[0]
		if slot&half != 0 {
			to = parts[1]
		}
		if int(to.hdr.count) >= to.pages()*fullLoad {
			return false
		}
		if distance := t.put(to, slot, e); distance > 0 {
			home := t.bucket(to, to.home(slot))
			home.control.Store(max(home.load().reach(), distance))
		}
	}
	t.publish(p&^half, parts[0])
	if half != 0 {
		t.publish(p|half, parts[1])
	}
	t.hdr.epoch.Add(1)
	return true
}

func (t *Table) newTablet(pages, depth int, wait bool) (tablet, error) {
	pool := t.pool
	ref, err := pool.alloc(region.SizeOf[tabletHeader](), wait)
	if err != nil {
		return tablet{}, err
	}
	tab := t.tablet(makeTabletWord(ref.Offset(), pages, depth))
	for i := range pages {
		page, err := pool.alloc(region.PageSize, wait)
		if err != nil {
			t.freeTablet(t.tablet(makeTabletWord(ref.Offset(), i, depth)))
			return tablet{}, err
		}
		tab.hdr.pages[i] = pageNumber(page.Offset() / region.PageSize)
		pool.hdr.pages.Add(1)
	}
	return tab, nil
}

func (t *Table) freeTablet(tabs ...tablet) {
	for _, tab := range tabs {
		for _, page := range tab.hdr.pages[:tab.pages()] {
			t.pool.heap.Free(blockstack.Ref(page.offset()))
		}
		t.pool.hdr.pages.Add(-int64(tab.pages()))
		t.pool.heap.Free(blockstack.Ref(tab.header()))
	}
}
