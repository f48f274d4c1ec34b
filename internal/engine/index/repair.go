package index

import (
	"math/bits"

	"github.com/swapcache/swapcache/blockstack"
)

// Repair finishes what a dead process left half done in the tables, frees every lock,
// and forgets the tables that are not listed. Only readers without locks may be using them.
func (p *Pool) Repair() {
	p.hdr.resizeLock.Reset()
	if r := &p.hdr.replacing; r.armed.Load() {
		p.Table(r.owner).finishReplacing()
	}
	var pages, trailers, slots int64
	for t := range p.tables {
		if !t.Listed() {
			t.row.incarnation.Store(0)
			continue
		}
		t.row.epoch.Add(1) // readers may still be in pages that are about to be freed
		for _, tab := range t.tablets {
			t.repairTablet(tab)
			pages += int64(tab.pages())
			trailers += t.trailers(tab.pages())
			slots += int64(tab.hdr.count)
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
	count := uint32(0)
	for i := range tab.buckets() {
		b := t.bucket(tab, i)
		if b.load().changing() {
			t.repairHome(tab, i)
			t.repairTablet(tab) // start again, since repairHome may have emptied a slot that was already counted
			return
		}
		count += uint32(slotsPerBucket - bits.OnesCount32(b.match(0)))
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
