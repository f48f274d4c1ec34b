package index

import (
	"math/bits"

	"github.com/swapcache/swapcache/internal/region"
)

// A slot keeps 40 bits of its hash. That is enough to find it, but one key in a thousand would share those bits with
// another in a table of a billion. A wide table knows more of the hash of each entry that is on disk, and so can take
// the hash for the key. The extra bits come from two places:
//
//   - Its tablets all start at some depth or deeper. That many top bits of a hash are implied by the tablet, so the
//     slot has other bits in their place. This is quotienting, as in a quotient filter.
//   - Each slot has an extension of up to 12 bits. On a disk of up to about 100 GiB it fits in the Place, whose
//     position needs fewer bits than it has. Otherwise each page has a trailer, with a word for each bucket's
//     extensions. That adds 1/8 to the table, but is touched only for entries on disk, so it costs a hit in RAM nothing.
//
// With d bits implied, these are the parts of a hash:
//
//	bits 32-63       the prefix, whose top d bits are implied
//	bits 32-d to 31  stored in the place of those
//	bits 8-19        the extension, from the low end
//	bits 0-7         the tag, in the Place
const (
	shortBits        = 40
	maxImpliedBits   = 12
	maxExtensionBits = 12
	extensionShift   = 8
	positionBits     = 40 // of a swap.Loc

	// trailerPage is the size of a page with its trailer. The heap should have a size class of just that.
	trailerPage = region.PageSize + bucketsPerPage*8

	// safetyBits is how many more bits a wide table knows than it takes to count its entries. So the chance that a key
	// matches another's slot is under 2^-30, or one in a billion.
	safetyBits = 30
)

// Width says which bits of a hash a table knows, beyond the 40 that every table does.
//
//	bits 0-7   how many are implied
//	bits 8-15  how many are in the extension
type Width uint16

func makeWidth(implied, extension int) Width { return Width(implied) | Width(extension)<<8 }

func (w Width) implied() int   { return int(uint8(w)) }
func (w Width) extension() int { return int(w >> 8) }

// Bits returns how many bits of a hash are known in all.
func (w Width) Bits() int { return shortBits + w.implied() + w.extension() }

// hashing is the part of a tableRow that says what its slots keep.
type hashing struct {
	width   Width
	trailer bool
}

// neededBits returns how many bits a wide table has to know, if it is to fill the pool at its largest.
func (p *Pool) neededBits() int {
	return min(bits.Len64(uint64(p.mostPages)*slotsPerPage)+safetyBits, shortBits+maxImpliedBits+maxExtensionBits)
}

// chooseHashing returns how to make a wide table that would start at some depth anyway, or zero if the pool cannot afford
// one. Each implied bit doubles the pages of an empty table. To be spared a trailer, the first owner may start with
// up to 1% of the pool, and each later one with half as much as the last.
func (p *Pool) chooseHashing(owner, depth, spareBits int) hashing {
	impliedWith := func(extension int) int { return max(p.neededBits()-shortBits-extension, depth) }
	extension := min(spareBits, maxExtensionBits)
	if implied := impliedWith(extension); implied <= min(max(p.maxDepth-2-owner, depth), maxImpliedBits) && extension > 0 {
		return hashing{width: makeWidth(implied, extension)}
	}
	if implied := impliedWith(maxExtensionBits); implied == depth || 1<<implied <= p.pagesLeft()/64 {
		return hashing{width: makeWidth(implied, maxExtensionBits), trailer: true}
	}
	return hashing{}
}

// setHashing works out t's masks.
func (t *Table) setHashing(h hashing) {
	t.implied = ^(^uint32(0) >> h.width.implied())
	t.extensionMask, t.trailer = 1<<h.width.extension()-1, h.trailer
	t.inlineMask, t.inlineShift = 0, uint8(positionBits-h.width.extension())
	if !h.trailer {
		t.inlineMask = Place(t.extensionMask) << t.inlineShift
	}
	t.pageShift = uint8(bits.TrailingZeros(uint(t.pageSize())))
}

// Wide reports whether the table knows enough of a swapped entry's hash for that to stand for its key.
func (t *Table) Wide() bool { return t.extensionMask != 0 }

// Width returns which bits the table knows of the hash of an entry on disk.
func (t *Table) Width() Width { return t.row.hashing.width }

// AcceptWidth readies an empty table for the hashes that another has saved, given that one's Width.
// It returns false if they are too short for it. Nothing else may be using the table.
func (t *Table) AcceptWidth(saved Width) bool {
	own := t.Width()
	both := makeWidth(min(own.implied(), saved.implied()), min(own.extension(), saved.extension()))
	if t.Wide() && (both.Bits() < t.pool.neededBits() || both.extension() == 0) {
		return false
	}
	t.row.hashing.width = both
	t.setHashing(t.row.hashing)
	return true
}

// fingerprint is the 32 bits of a hash that a slot keeps beside its Place: the prefix, with other bits in the place of
// those that are implied. It is never 0, which marks an empty slot.
type fingerprint uint32

func (t *Table) fingerprint(h Hash) fingerprint {
	return fingerprint(max(uint32(h>>32)&^t.implied|uint32(h)&t.implied, 1))
}

// keptHash returns the bits of a hash that are known from its slot, without the extension, and from any prefix of its tablet.
func (t *Table) keptHash(tablet prefix, f fingerprint, place Place) Hash {
	top := uint32(tablet)&t.implied | uint32(f)&^t.implied
	return Hash(top)<<32 | Hash(uint32(f)&t.implied) | Hash(place>>tagShift)
}

// extension is the bits of a hash that are kept only for an entry on disk.
type extension uint16

func (t *Table) extensionOf(h Hash) extension { return extension(h>>extensionShift) & t.extensionMask }

// plain returns a Place as it is stored, without its extension.
func (t *Table) plain(stored Place) Place {
	if stored.OnDisk() {
		return stored &^ t.inlineMask
	}
	return stored
}

func (t *Table) trailerWord(tab tablet, bucket uint32) *uint64 {
	return region.At[uint64](t.mem, t.page(tab, bucket)+region.PageSize+region.Offset(bucket%bucketsPerPage)*8)
}

// extension returns that of a slot, given the Place as it is stored there.
func (t *Table) extension(tab tablet, bucket uint32, slot int, stored Place) extension {
	switch {
	case !stored.OnDisk():
		return 0
	case t.trailer:
		return extension(*t.trailerWord(tab, bucket)>>(slot*maxExtensionBits)) & t.extensionMask
	}
	return extension(stored & t.inlineMask >> (t.inlineShift & 63))
}

// extend returns what to store in a slot for a plain Place. It writes the trailer now, so that a kill before the
// caller's store leaves nothing wrong.
func (t *Table) extend(tab tablet, bucket uint32, slot int, place Place, x extension) Place {
	switch {
	case !place.OnDisk():
		return place
	case t.trailer:
		word, shift := t.trailerWord(tab, bucket), slot*maxExtensionBits
		*word = *word&^((1<<maxExtensionBits-1)<<shift) | uint64(x)<<shift
		return place
	}
	return place | Place(x)<<(t.inlineShift&63)
}

// Matches reports whether the slot that c is on has all the bits of c's hash that the table knows. Next leaves out the extension.
func (c *Cursor) Matches() bool {
	stored := c.at.places[c.slot]
	return !stored.OnDisk() || c.table.extension(c.tab, c.bucketNumber(), c.slot, stored) == c.table.extensionOf(c.hash)
}
