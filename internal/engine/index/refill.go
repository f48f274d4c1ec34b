package index

import (
	"math/bits"

	"github.com/swapcache/swapcache/internal/region"
)

const (
	// presizeLoad is below growLoad, so that a tablet which gets more than its share of keys need not grow at once.
	presizeLoad = slotsPerPage * 82 / 100
	// refillLoad is the most slots that a page ever holds on average. A few stay empty, so that every probe ends.
	refillLoad = slotsPerPage - 3
)

// FullForRefill is Full for a table that is being refilled after a restart. Its limit is higher, so that what once
// fitted fits again, in whatever order the tablets grow.
func (c *Cursor) FullForRefill() bool { return c.tab.fullForRefill() }

func (tab tablet) fullForRefill() bool { return tab.hdr.count.all() >= tab.pages()*refillLoad }

// Presize grows t to hold n entries, sparing it the many small rebuilds on the way. It reports whether the pool had the
// room.
func (t *Table) Presize(n int64) bool {
	p := t.pool
	p.resizeLock.LockOrAbandon()
	defer p.resizeLock.Unlock()
	have := 0
	for _, tab := range t.tablets {
		have += tab.pages()
	}
	want := int(min(n/presizeLoad+1, int64(p.budget())+1))
	if want <= have {
		return true
	}
	depth := min(max(bits.Len(uint((want-1)/maxPages)), min(bits.Len(uint(want/smallPages)), stripeBits)), p.maxDepth)
	for _, tab := range t.tablets {
		depth = max(depth, tab.depth())
	}
	pages := (want-1)>>depth + 1
	if pages > maxPages || pages<<depth-have > t.pagesLeft()-p.budget()/32 {
		return false
	}
	for pos := Position(0); pos < End; {
		switch old := t.tablet(t.lookup(prefix(pos))); {
		case old.depth() < depth:
			if !t.rebuild(prefix(pos), old, 2, old.pages(), true) {
				return false
			}
		case old.pages() < pages:
			if !t.rebuild(prefix(pos), old, 1, pages, true) {
				return false
			}
			pos += End >> depth
		default:
			pos += End >> depth
		}
	}
	return true
}

// Loader fills a table that nothing else is using, without locks.
type Loader struct {
	table *Table
	count int64
}

// Loader returns a Loader, which the caller must Close. Until then the same goroutine may use cursors on the table too.
func (t *Table) Loader() Loader { return Loader{table: t} }

// Prefetch starts loading the home bucket of h.
func (l *Loader) Prefetch(h Hash) {
	t := l.table
	tab := t.tablet(t.lookup(h.prefix()))
	t.mem.Prefetch(region.OffsetOf(t.mem, t.bucket(tab, tab.home(t.fingerprint(h)))), 2*region.LineSize)
}

// MayHave reports whether any slot has the fingerprint of h.
func (l *Loader) MayHave(h Hash) bool {
	place, _ := l.table.Peek(h)
	return place != 0
}

// Insert adds a slot, unless its tablet is full.
func (l *Loader) Insert(h Hash, place Place) bool {
	t := l.table
	tab := t.tablet(t.lookup(h.prefix()))
	if tab.hdr.count.all() >= tab.pages()*fullLoad {
		return false
	}
	t.insertUnpublished(tab, t.newSlot(h, place))
	l.count += t.countOf(place.tagged(h)).shown()
	return true
}

// Close adds the slots that were inserted to the pool's count.
func (l *Loader) Close() { l.table.pool.hdr.stripes[0].count.Add(l.count) }
