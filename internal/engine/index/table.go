package index

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
)

// tableRow is a table's state in the region. It outlives the table, so a lock-free reader can always load it.
type tableRow struct {
	epoch         atomic.Uint64 // moves, under a stripe's lock, whenever a page or a tablet is replaced
	incarnation   atomic.Uint64 // tells this table from others that had the row; 0 while there is none
	listed        atomic.Uint64 // the incarnation, while its user has it in service; else 0
	dir           blockstack.Ref
	leavesReserve bool // it leaves the last of the pool's pages to small tables, and to those that cannot evict
	hashing       hashing
}

// Table is this process's handle on the index of one set of keys.
type Table struct {
	pool        *Pool
	mem         region.Mem
	row         *tableRow
	incarnation uint64
	dir         []atomic.Uint64 // as long as it will ever need to be
	dirShift    uint
	implied     uint32 // a mask of the bits of a prefix that its tablet implies
	pageShift   uint8  // log2 of the unit of a pageNumber

	trailer       bool // extensions are in the pages' trailers
	inlineShift   uint8
	extensionMask extension
	inlineMask    Place // the bits of a Place on disk that hold its extension, if there is no trailer

	firstStripe uint8
	owner       swap.Owner
}

// view returns a handle on a table whose row has been filled in.
func (p *Pool) view(owner swap.Owner, incarnation uint64) *Table {
	row := &p.rows[owner]
	t := &Table{
		pool: p, mem: p.mem, row: row, incarnation: incarnation, owner: owner,
		dir: region.Slice[atomic.Uint64](p.mem, row.dir.Offset(), 1<<p.maxDepth), dirShift: uint(32 - p.maxDepth),
		firstStripe: uint8(owner) * 65, // 65 is odd, so 256 owners in a row all start at different stripes
	}
	t.setHashing(row.hashing)
	return t
}

// Table returns owner's table, or nil. Nothing may be making or freeing it.
func (p *Pool) Table(owner swap.Owner) *Table {
	row := &p.rows[owner]
	incarnation := row.incarnation.Load()
	if incarnation == 0 {
		return nil
	}
	t := p.views[owner].Load()
	if t == nil || t.incarnation != incarnation {
		t = p.view(owner, incarnation)
		p.views[owner].Store(t)
	}
	return t
}

// tables yields every table. The caller holds the resize lock, or nothing else is using the pool.
func (p *Pool) tables(yield func(*Table) bool) {
	for owner := range swap.Owner(len(p.rows)) {
		if t := p.Table(owner); t != nil && !yield(t) {
			return
		}
	}
}

// TableOptions says what a table is for.
type TableOptions struct {
	// Evicts says that its owner can evict entries when it is full. It then leaves the pool's last pages to others.
	Evicts bool
	// Wide asks for a table whose hashes can stand for keys. It is not granted if the pool is too nearly used up.
	Wide bool
	// PositionBits is how many bits the position in any swap.Loc takes, for a wide table.
	PositionBits int
}

// NewTable makes an empty table for an owner that has none.
func (p *Pool) NewTable(owner swap.Owner, opts TableOptions) (*Table, error) {
	p.resizeLock.LockOrAbandon()
	defer p.resizeLock.Unlock()
	dir, err := p.alloc(max(8<<p.maxDepth, SmallBlock), true)
	if err != nil {
		return nil, err
	}
	// Each stripe that a table uses needs a tablet of at least one page, so only the first few tables start with many.
	depth := min(max(stripeBits-int(owner), 0), p.maxDepth)
	row := &p.rows[owner]
	row.dir, row.leavesReserve, row.hashing = dir, opts.Evicts, hashing{}
	if opts.Wide {
		row.hashing = p.chooseHashing(int(owner), depth, positionBits-opts.PositionBits)
		depth = max(depth, row.hashing.width.implied())
	}
	t := p.view(owner, p.hdr.serial.Add(serialLease))
	for i := range uint64(1) << depth {
		tab, err := t.newTablet(1, depth, true)
		if err != nil {
			t.free()
			return nil, err
		}
		t.publish(prefix(i<<(32-depth)), tab.tabletWord)
	}
	if owner > 0 {
		p.hdr.manyTables.Store(true)
	}
	t.row.incarnation.Store(t.incarnation)
	p.views[owner].Store(t)
	return t, nil
}

// List puts a new table in service, or takes one out for good. While a table is not listed, every lock-free read of it
// fails, and a repair frees it.
func (t *Table) List(listed bool) {
	if listed {
		t.row.listed.Store(t.incarnation)
	} else {
		t.row.listed.Store(0)
	}
}

// Listed reports whether t is in service.
func (t *Table) Listed() bool { return t.row.listed.Load() == t.incarnation }

// Listed reports whether owner has a table in service.
func (p *Pool) Listed(owner swap.Owner) bool { return p.rows[owner].listed.Load() != 0 }

// Alive reports whether t has not been freed.
func (t *Table) Alive() bool { return t.row.incarnation.Load() == t.incarnation }

// Free gives back the memory of an empty table that is not listed. Calls that are using it find nothing in it from then on.
func (t *Table) Free() {
	p := t.pool
	p.resizeLock.LockOrAbandon()
	defer p.resizeLock.Unlock()
	_ = p.heap.Exclusive(func() error { // an eviction may still be working on a block that was in the table a moment ago
		t.row.incarnation.Store(0)
		return nil
	})
	// Wait for every cursor that locked its stripe while the table was alive. Later ones see that it is not.
	for i := range uint8(1 << stripeBits) {
		s := &p.hdr.stripes[t.firstStripe+i]
		s.LockOrAbandon(p.peers)
		s.Unlock()
	}
	t.free()
	p.shrink(t.pageSize())
}

func (t *Table) free() {
	for _, tab := range t.tablets {
		t.freeTablet(tab)
	}
	t.pool.heap.Free(t.dirBlock())
}

func (t *Table) dirBlock() blockstack.Ref { return blockstack.Ref(region.OffsetOf(t.mem, &t.dir[0])) }

func (t *Table) lookup(p prefix) tabletWord {
	return tabletWord(t.dir[uint64(p)>>(t.dirShift&63)].Load())
}

// span returns the number of directory entries that lead to a tablet.
func (t *Table) span(w tabletWord) int { return max(len(t.dir)>>w.depth(), 1) }

// publish points the directory at the tablet w, given one of its prefixes. It stores from back to front, so that a walk
// from the front meets either the old tablet or its parts, never both.
func (t *Table) publish(p prefix, w tabletWord) {
	first := int(uint64(p)>>t.dirShift) &^ (t.span(w) - 1)
	for i := first + t.span(w) - 1; i >= first; i-- {
		t.dir[i].Store(uint64(w))
		crash.HalfPublished.Pass()
	}
}

// tablets yields each tablet with its first prefix. The caller holds the resize lock, or nothing else is using the
// table.
func (t *Table) tablets(yield func(prefix, tablet) bool) {
	for i := 0; i < len(t.dir); {
		w := tabletWord(t.dir[i].Load())
		if w == 0 || !yield(prefix(uint64(i)<<t.dirShift), t.tablet(w)) {
			return
		}
		i += t.span(w)
	}
}

// Len returns the number of slots that are not hidden. It takes no lock, and means nothing unless t is Alive afterwards.
func (t *Table) Len() (n int64) {
	for count := range t.counts {
		n += count.shown()
	}
	return n
}

// Hidden is Len for the others.
func (t *Table) Hidden() (n int64) {
	for count := range t.counts {
		n += count.hidden()
	}
	return n
}

// counts yields each tablet's count. It reads one again if the tablet was replaced meanwhile.
func (t *Table) counts(yield func(slotCount) bool) {
	for i := 0; i < len(t.dir); {
		w := tabletWord(t.dir[i].Load())
		count := slotCount(region.Peek((*uint32)(&t.tablet(w).hdr.count)))
		region.LoadBarrier() // the count must be read before the directory entry is checked again
		if tabletWord(t.dir[i].Load()) != w {
			continue
		}
		if !yield(count) {
			return
		}
		i += t.span(w)
	}
}
