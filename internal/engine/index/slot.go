package index

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// Hash is a key's hash. fingerprint.go says which of its bits a table keeps.
type Hash uint64

// prefix is the top 32 bits of a Hash, which choose its tablet.
type prefix uint32

func (h Hash) prefix() prefix { return prefix(h >> 32) }

// Place says where an entry is, in RAM or on disk, and how hot it is. A slot is a Place and a fingerprint.
//
//	bits 0-52   on disk: a swap.Loc
//	bits 0-36   in RAM: the block's offset, in units of 8 bytes
//	bits 37-52  in RAM: a Hint
//	bit 53      on disk
//	bits 54-55  heat
//	bits 56-63  the low 8 bits of the hash; set by the table
type Place uint64

const (
	onDisk       Place = 1 << swap.LocBits
	heatShift          = 54
	heatBits           = Place(memalloc.MaxHeat) << heatShift
	tagShift           = 56
	locationBits       = onDisk<<1 - 1
	hintShift          = 37
)

// Hint is 16 bits that the table's user keeps in the slot, to know something of a block before loading it from memory.
type Hint uint16

// InRAM returns the Place for a block.
func InRAM(ref blockstack.Ref, hint Hint) Place {
	return Place(ref.Offset()/8) | Place(hint)<<hintShift
}

// OnDisk returns the Place for a record.
func OnDisk(loc swap.Loc) Place { return onDisk | Place(loc) }

// OnDisk reports whether the entry is swapped out.
func (place Place) OnDisk() bool { return place&onDisk != 0 }

// Loc returns the record of an entry on disk.
func (place Place) Loc() swap.Loc { return swap.Loc(place & (onDisk - 1)) }

// Ref returns the block of an entry in RAM, without tags.
func (place Place) Ref() blockstack.Ref { return blockstack.Ref(place&(1<<hintShift-1)) * 8 }

// Hint returns the hint of an entry in RAM.
func (place Place) Hint() Hint { return Hint(place >> hintShift) }

// Tag returns the low byte of the hash of a Place that came from a slot.
func (place Place) Tag() uint8 { return uint8(place >> tagShift) }

// Heat returns the entry's heat.
func (place Place) Heat() memalloc.Heat { return memalloc.Heat(place & heatBits >> heatShift) }

// WithHeat returns the Place with another heat, which stops at MaxHeat.
func (place Place) WithHeat(h memalloc.Heat) Place {
	return place&^heatBits | Place(min(h, memalloc.MaxHeat))<<heatShift
}

// tagged returns the Place with the low 8 bits of h in its top byte, as a slot stores it.
func (place Place) tagged(h Hash) Place { return place&(locationBits|heatBits) | Place(h)<<tagShift }
func (place Place) has(h Hash) bool     { return uint8(place>>tagShift) == uint8(h) }

const slotsPerBucket = 5

// bucket is five slots in one cache line. A slot is in use while its fingerprint is not 0. That is stored last when a
// slot is filled, so one store makes or unmakes a slot, and a kill cannot leave half of one.
type bucket struct {
	control atomic.Uint32
	prints  [slotsPerBucket]fingerprint
	places  [slotsPerBucket]Place
}

const _ = uint(region.LineSize - 4 - slotsPerBucket*12) // a bucket fits its line

// control describes the slots that have this bucket as their home, wherever probing has put them.
//
//	bits 0-11   longest probe: how many buckets further on the last of them is
//	bits 12-31  the seqlock's sequence: odd while one of them, or its block, is being changed
type control uint32

const (
	maxProbe             = 1<<12 - 1
	sequenceStep control = 1 << 12
)

func (b *bucket) load() control { return control(b.control.Load()) }

func (c control) longestProbe() uint32 { return uint32(c & maxProbe) }
func (c control) changing() bool       { return c&sequenceStep != 0 }
func (c control) wrapped() bool        { return c < sequenceStep }

func (c control) withLongestProbe(r uint32) control { return c&^maxProbe | control(r) }

// fill fills an empty slot.
func (b *bucket) fill(slot int, f fingerprint, place Place) {
	b.places[slot] = place
	b.prints[slot] = f
}

// match returns a bit for each slot that holds p. It does not branch, because which slot matches cannot be predicted:
// taking 1 from a difference of 32 bits sets the bits above those only if it was 0. It is one expression so that it is inlined.
func (b *bucket) match(p fingerprint) uint32 {
	return uint32(((uint64(b.prints[0]^p)-1)&(1<<32) | (uint64(b.prints[1]^p)-1)&(1<<33) | (uint64(b.prints[2]^p)-1)&(1<<34) |
		(uint64(b.prints[3]^p)-1)&(1<<35) | (uint64(b.prints[4]^p)-1)&(1<<36)) >> 32)
}
