package index

import (
	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/swap"
)

// Repair finishes what a dead process left half done in the tables, frees every lock,
// and forgets the tables that are not listed. Only readers without locks may be using them.
func (p *Pool) Repair() {
	p.finishResize()
	for t := range p.tables {
		if !t.Listed() {
			t.row.incarnation.Store(0)
			continue
		}
		for _, tab := range t.tablets {
			t.repairTablet(tab)
		}
	}
	p.recount()
}

// Mend is Repair that looks only at the tablets whose stripes are locked. There must be no unlisted tables.
func (p *Pool) Mend() {
	p.finishResize()
	for name := range p.inHand {
		t := p.Table(name.owner)
		t.repairTablet(t.tablet(t.lookup(name.prefix)))
	}
	p.recount()
}

// HasUnlistedTables reports whether a table was being made or dropped.
func (p *Pool) HasUnlistedTables() bool {
	for t := range p.tables {
		if !t.Listed() {
			return true
		}
	}
	return false
}

// inHand yields the tablets whose stripes are locked. A holder that had not yet said which it wanted had changed nothing.
func (p *Pool) inHand(yield func(tabletName) bool) {
	for i := range p.hdr.stripes {
		if s := &p.hdr.stripes[i]; s.Held() && p.Listed(s.inHand.owner) && !yield(s.inHand) {
			return
		}
	}
}

// OwnersInHand yields the owner of each tablet whose stripe is locked. It is for a repair.
func (p *Pool) OwnersInHand(yield func(swap.Owner) bool) {
	p.inHand(func(name tabletName) bool { return yield(name.owner) })
}

// NoteRecord says that the holder of the stripe is about to leave a record's mark out of step with its slot.
func (c *Cursor) NoteRecord(loc swap.Loc) { c.stripe.record = loc }

// RecordsInHand yields what was last noted under each stripe that is locked. It is for a repair.
func (p *Pool) RecordsInHand(yield func(swap.Loc) bool) {
	for i := range p.hdr.stripes {
		if s := &p.hdr.stripes[i]; s.Held() && s.record != 0 && !yield(s.record) {
			return
		}
	}
}

func (p *Pool) finishResize() {
	p.hdr.resizeLock.Reset()
	if r := &p.hdr.replacing; r.armed.Load() {
		p.Table(r.owner).finishReplacing()
	}
}

// recount adds up the tablets' pages and slots, and frees the stripes.
func (p *Pool) recount() {
	var pages, trailers, slots int64
	for t := range p.tables {
		t.row.epoch.Add(1) // readers may still be in pages that are about to be freed
		for _, tab := range t.tablets {
			pages += int64(tab.pages())
			trailers += t.trailers(tab.pages())
			slots += tab.hdr.count.shown()
		}
	}
	p.hdr.pages.Store(pages)
	p.hdr.trailers.Store(trailers)
	p.hdr.sparse.Store(true)
	for i := range p.hdr.stripes {
		p.hdr.stripes[i].Reset()
	}
	p.hdr.stripes[0].count.Add(slots - p.Len())
}

// repairTablet ends the seqlock writes that were begun in a tablet, and counts its slots again.
func (t *Table) repairTablet(tab tablet) {
	var count slotCount
	for i := range tab.buckets() {
		b := t.bucket(tab, i)
		if b.load().changing() {
			t.repairHome(tab, i)
			t.repairTablet(tab) // start again, since repairHome may have emptied a slot that was already counted
			return
		}
		count += t.countIn(b)
	}
	tab.hdr.count = count
}

// repairHome ends an unfinished write to a home bucket. It accepts the slots as they stand, except that one which
// pullBack was moving may be there twice. It then works out the longest probe afresh.
func (t *Table) repairHome(tab tablet, home uint32) {
	seen, longestProbe := map[Place]bool{}, uint32(0)
	for distance := range tab.buckets() {
		b := t.bucket(tab, tab.after(home, distance))
		for slot, p := range &b.prints {
			switch place := b.places[slot]; {
			case p == 0 || tab.home(p) != home:
			case seen[place]:
				b.prints[slot] = 0
			default:
				seen[place], longestProbe = true, distance
			}
		}
	}
	t.endWrite(t.bucket(tab, home), longestProbe)
}

// BlockCount returns how many blocks Blocks would yield.
func (p *Pool) BlockCount() int64 {
	n := p.hdr.pages.Load()
	for t := range p.tables {
		n++ // its directory
		for range t.tablets {
			n++
		}
	}
	return n
}

// Blocks yields the blocks that the tables are made of. Nothing may be using them.
func (p *Pool) Blocks(yield func(blockstack.Ref) bool) {
	for t := range p.tables {
		if !yield(t.dirBlock()) {
			return
		}
		for _, tab := range t.tablets {
			for ref := range t.blocks(tab) {
				if !yield(ref) {
					return
				}
			}
		}
	}
}
