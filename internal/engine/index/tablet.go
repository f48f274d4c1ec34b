package index

import (
	"iter"
	"math/bits"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/region"
)

const (
	bucketsPerPage = region.PageSize / region.LineSize
	slotsPerPage   = bucketsPerPage * slotsPerBucket
	maxPages       = 64
)

// pageNumber is a page's offset, in a unit that its size is a multiple of: see Table.pageShift.
type pageNumber uint32

func (t *Table) pageOffset(p pageNumber) region.Offset { return region.Offset(p) << (t.pageShift & 63) }
func (t *Table) pageNumber(ref blockstack.Ref) pageNumber {
	return pageNumber(ref.Offset() >> t.pageShift)
}

// page returns the offset of the page that a bucket is in.
func (t *Table) page(tab tablet, bucket uint32) region.Offset {
	return t.pageOffset(tab.hdr.pages[bucket/bucketsPerPage%maxPages])
}

// peekPage is page for a caller without the lock, who may get garbage.
func (t *Table) peekPage(tab tablet, bucket uint32) region.Offset {
	return t.pageOffset(pageNumber(region.Peek((*uint32)(&tab.hdr.pages[bucket/bucketsPerPage%maxPages]))))
}

// peekBucket is bucket for such a caller.
func (t *Table) peekBucket(tab tablet, i uint32) *bucket {
	return region.Clamp[bucket](t.mem, t.peekPage(tab, i)+region.Offset(i%bucketsPerPage)*region.LineSize)
}

func (t *Table) pageSize() int {
	if t.trailer {
		return trailerPage
	}
	return region.PageSize
}

// tabletHeader is a block that lists a tablet's pages.
type tabletHeader struct {
	pages [maxPages]pageNumber
	_     [region.LineSize - 4]byte // keeps writers off the lines that readers use
	count slotCount
}

// slotCount counts a tablet's slots in one word, so that a reader without the lock sees both halves of one moment.
//
//	bits 0-15   those in use
//	bits 16-31  those of them that are hidden
type slotCount uint32

func (n slotCount) all() int      { return int(uint16(n)) }
func (n slotCount) hidden() int64 { return int64(n >> 16) }
func (n slotCount) shown() int64  { return int64(n.all()) - n.hidden() }

// countOf returns what a slot adds to a slotCount.
func (t *Table) countOf(place Place) slotCount {
	if t.pool.Hides(place) {
		return 1<<16 + 1
	}
	return 1
}

// countIn returns what a bucket's slots add to a slotCount.
func (t *Table) countIn(b *bucket) (n slotCount) {
	for slot, p := range &b.prints {
		if p != 0 {
			n += t.countOf(b.places[slot])
		}
	}
	return n
}

// SmallBlock is the size of a tablet's header. Every pool has Resident blocks of this size, so rounding other small
// blocks up to it saves them a superblock of their own.
const SmallBlock = maxPages*4 + region.LineSize

// tabletWord is a directory entry.
//
//	bits 0-7    number of pages
//	bits 8-15   depth: how many top bits all its hashes share
//	bits 16-63  offset of its header
type tabletWord uint64

func makeTabletWord(header region.Offset, pages, depth int) tabletWord {
	return tabletWord(header)<<16 | tabletWord(depth)<<8 | tabletWord(pages)
}

func (w tabletWord) pages() int            { return int(uint8(w)) }
func (w tabletWord) depth() int            { return int(w>>8) & 31 }
func (w tabletWord) header() region.Offset { return region.Offset(w >> 16) }
func (w tabletWord) buckets() uint32       { return uint32(w.pages()) * bucketsPerPage }

// home returns the home bucket of p. It keeps the order of hashes, so that a rebuild reads and writes from front to
// back.
func (w tabletWord) home(p fingerprint) uint32 {
	return uint32(uint64(p<<w.depth()) * uint64(w.buckets()) >> 32)
}

// after returns the bucket that is n after bucket i, wrapping round. n must not exceed the number of buckets.
func (w tabletWord) after(i, n uint32) uint32 {
	i += n
	if i >= w.buckets() {
		i -= w.buckets()
	}
	return i
}

// distance returns how far bucket i is after the home of p.
func (w tabletWord) distance(p fingerprint, i uint32) uint32 {
	return w.after(i, w.buckets()-w.home(p))
}

// tablet is a directory entry together with the header that it points to.
type tablet struct {
	tabletWord
	hdr *tabletHeader
}

func (t *Table) tablet(w tabletWord) tablet {
	return tablet{w, region.Clamp[tabletHeader](t.mem, w.header())}
}

// blocks yields a tablet's pages, and then its header.
func (t *Table) blocks(tab tablet) iter.Seq[blockstack.Ref] {
	return func(yield func(blockstack.Ref) bool) {
		for _, page := range tab.hdr.pages[:tab.pages()] {
			if !yield(blockstack.Ref(t.pageOffset(page))) {
				return
			}
		}
		yield(blockstack.Ref(tab.header()))
	}
}

// bucket returns bucket i. If the tablet has been freed it returns some other line of the region.
func (t *Table) bucket(tab tablet, i uint32) *bucket {
	return region.Clamp[bucket](t.mem, t.page(tab, i)+region.Offset(i%bucketsPerPage)*region.LineSize)
}

// slot is a copy of all that a tablet keeps for one entry.
type slot struct {
	print     fingerprint
	extension extension
	place     Place
}

func (t *Table) newSlot(h Hash, place Place) slot {
	return slot{t.fingerprint(h), t.extensionOf(h), place.tagged(h)}
}

// fillSlot fills the first empty slot from s's home on, and returns how far it went. The tablet must not be full.
func (t *Table) fillSlot(tab tablet, s slot) (distance uint32) {
	for home := tab.home(s.print); ; distance++ {
		i := tab.after(home, distance)
		b := t.bucket(tab, i)
		if empty := b.match(0); empty != 0 {
			n := bits.TrailingZeros32(empty)
			b.fill(n, s.print, t.extend(tab, i, n, s.place, s.extension))
			tab.hdr.count += t.countOf(s.place)
			return distance
		}
	}
}

// insertUnpublished adds a slot to a tablet that has no readers, and so needs no seqlock write.
func (t *Table) insertUnpublished(tab tablet, s slot) {
	distance := t.fillSlot(tab, s)
	if distance > 0 {
		if home := t.bucket(tab, tab.home(s.print)); distance > home.load().longestProbe() {
			region.Publish(&home.control, uint32(home.load().withLongestProbe(distance)))
		}
	}
}

// slots yields a tablet's slots.
func (t *Table) slots(tab tablet) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for i := range tab.buckets() {
			b := t.bucket(tab, i)
			for n, p := range &b.prints {
				if place := b.places[n]; p != 0 && !yield(slot{p, t.extension(tab, i, n, place), t.plain(place)}) {
					return
				}
			}
		}
	}
}
