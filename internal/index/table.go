package index

import (
	"errors"
	"fmt"
	"iter"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/lock"
	"github.com/swapcache/swapcache/internal/region"
)

// tableHeader starts a table's block. The stripes follow it, and then the directory.
type tableHeader struct {
	epoch atomic.Uint64 // moves, under a stripe's lock, whenever a page or a tablet is replaced
	_     [2*region.LineSize - 8]byte
}

// stripe guards the tablets whose hashes share their top bits, with their entries' blocks and records.
type stripe struct {
	lock.Mutex
	count atomic.Int64
	_     [region.LineSize - 16]byte
}

// Table is the index of one set of keys.
type Table struct {
	pool        *Pool
	mem         region.Mem
	hdr         *tableHeader
	stripes     []stripe
	dir         []atomic.Uint64 // as long as it will ever need to be
	stripeShift uint
	dirShift    uint
	block       blockstack.Ref
}

// NewTable makes an empty table with up to 2^stripeBits locks, each of which costs it a page.
func (p *Pool) NewTable(stripeBits int) (*Table, error) {
	p.duty.Lock()
	defer p.duty.Unlock()
	stripeBits = min(stripeBits, p.maxDepth)
	stripes, entries := 1<<stripeBits, 1<<p.maxDepth
	size := region.SizeOf[tableHeader]() + stripes*region.SizeOf[stripe]() + entries*8
	block, err := p.alloc(size+region.LineSize, true)
	if err != nil {
		return nil, err
	}
	off := region.RoundUp(block.Offset(), region.LineSize)
	t := &Table{
		pool: p, mem: p.mem, block: block, hdr: region.At[tableHeader](p.mem, off),
		stripeShift: uint(32 - stripeBits), dirShift: uint(32 - p.maxDepth),
	}
	off += region.Offset(region.SizeOf[tableHeader]())
	t.stripes = region.Slice[stripe](p.mem, off, stripes)
	t.dir = region.Slice[atomic.Uint64](p.mem, off+region.Offset(stripes*region.SizeOf[stripe]()), entries)
	for i := range stripes {
		tab, err := t.newTablet(1, stripeBits, true)
		if err != nil {
			t.free()
			return nil, err
		}
		t.publish(prefix(uint64(i)<<t.stripeShift), tab)
	}
	p.tables = append(p.tables, t)
	return t, nil
}

// Free gives back the memory of a table that was never used.
func (t *Table) Free() {
	t.pool.duty.Lock()
	defer t.pool.duty.Unlock()
	t.free()
}

func (t *Table) free() {
	for _, tab := range t.tablets(0, len(t.dir)) {
		t.freeTablet(tab)
	}
	t.pool.heap.Free(t.block)
	t.pool.forget(t)
}

func (t *Table) stripe(p prefix) *stripe { return &t.stripes[uint64(p)>>(t.stripeShift&63)] }
func (t *Table) lookup(p prefix) tabletWord {
	return tabletWord(t.dir[uint64(p)>>(t.dirShift&63)].Load())
}

// span returns the number of directory entries that lead to a tablet.
func (t *Table) span(w tabletWord) int { return len(t.dir) >> w.depth() }

// publish points the directory at the tablet, which p is one of the hashes of.
func (t *Table) publish(p prefix, tab tablet) {
	span := t.span(tab.tabletWord)
	first := int(uint64(p)>>t.dirShift) &^ (span - 1)
	for i := range span {
		t.dir[first+i].Store(uint64(tab.tabletWord))
	}
}

// tablets yields the tablets of a range of the directory, each with its first entry.
func (t *Table) tablets(from, to int) iter.Seq2[int, tablet] {
	return func(yield func(int, tablet) bool) {
		for i := from; i < to; {
			w := tabletWord(t.dir[i].Load())
			if w == 0 || !yield(i, t.tablet(w)) {
				return
			}
			i += t.span(w)
		}
	}
}

// lockedTablets yields every tablet with its stripe locked.
func (t *Table) lockedTablets(yield func(tablet) bool) {
	per, more := len(t.dir)/len(t.stripes), true
	for i := 0; more && i < len(t.stripes); i++ {
		t.stripes[i].Lock()
		for _, tab := range t.tablets(i*per, (i+1)*per) {
			if more = yield(tab); !more {
				break
			}
		}
		t.stripes[i].Unlock()
	}
}

// Len returns the number of entries.
func (t *Table) Len() (n int64) {
	for i := range t.stripes {
		n += t.stripes[i].count.Load()
	}
	return n
}

// All yields a locked cursor on every slot. The caller may Remove that slot, and may then meet others twice.
func (t *Table) All(yield func(*Cursor) bool) {
	var c Cursor
	for tab := range t.lockedTablets {
		for i := range tab.buckets() {
			b := t.bucket(tab, i)
			for slot := 0; slot < slotsPerBucket; slot++ {
				if b.prefixes[slot] == 0 {
					continue
				}
				count := tab.hdr.count
				c.moveTo(t, tab, i, slot)
				if !yield(&c) {
					return
				}
				if tab.hdr.count < count {
					slot-- // another may have been pulled back into it
				}
			}
		}
	}
}

// check verifies that every slot can be found and is counted, and returns the pages in use.
func (t *Table) check() (pages int, err error) {
	var total int64
	for first, tab := range t.tablets(0, len(t.dir)) {
		count := 0
		for i := range tab.buckets() {
			b := t.bucket(tab, i)
			if b.load().changing() || b.load().reach() != t.reach(tab, i, maxReach) {
				return 0, fmt.Errorf("tablet %d: bucket %d has control word %#x", first, i, b.load())
			}
			for _, p := range &b.prefixes {
				if p == 0 {
					continue
				}
				if t.lookup(p) != tab.tabletWord || tab.distance(p, i) > t.bucket(tab, tab.home(p)).load().reach() {
					return 0, fmt.Errorf("tablet %d: hash %#x in bucket %d cannot be found", first, p, i)
				}
				count++
			}
		}
		if count != int(tab.hdr.count) {
			return 0, fmt.Errorf("tablet %d has %d slots in use, but its count is %d", first, count, tab.hdr.count)
		}
		pages, total = pages+tab.pages(), total+int64(count)
	}
	if total != t.Len() {
		return 0, errors.New("the stripes' counts do not add up to the tablets'")
	}
	return pages, nil
}
