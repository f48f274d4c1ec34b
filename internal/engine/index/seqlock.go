package index

import (
	"math/bits"

	"github.com/swapcache/swapcache/internal/region"
)

// This file is the seqlock that lets a reader use a table, and the blocks that it leads to, without a lock. For
// seqlocks and the fences that they need, see Boehm, "Can Seqlocks Get Along With Programming Language Memory
// Models?", MSPC 2012.
//
// There are two counters. A home bucket's sequence covers every slot that belongs to that bucket, and those slots'
// blocks. The table's epoch covers the directory and the tablets' pages, including the bucket itself.
//
//	writer, with the stripe locked          reader
//	W1 make the sequence odd                R1 load the epoch, the directory entry and the sequence
//	W2 store barrier                        R2 read the slot, then the block
//	W3 change the slot or the block         R3 load barrier
//	W4 make the sequence even               R4 load the sequence and the epoch again
//	W5 free the old block
//
// Four orderings make it work:
//
//   - W2 keeps the odd sequence ahead of the changes. A reader that saw any of them in R2 finds a new sequence in R4.
//   - W4 is a release store (region.Publish). A reader that sees the even sequence in R1 sees all the changes in R2.
//   - The loads of R1 are atomic, so the plain loads of R2 cannot be made before them.
//   - R3 keeps the plain loads of R2 ahead of R4. Otherwise a byte could be read after the check that vouches for it.
//
// amd64 keeps these orders by itself, so the two barriers are empty there. On arm64 they are instructions.
//
// The epoch follows the same rule as W5: it is raised after a page or a tablet is replaced, and before the old one is
// freed. That is needed because a freed page can hold anything, even the sequence that the reader noted.
//
// Until R4 succeeds, the reader may have followed a freed tablet header to a page that now holds values, and taken
// those bytes for a bucket, a probe length and a Place. That is harmless for three reasons. Offsets are clamped or
// checked against the region, which stays mapped. A probe ends after at most maxProbe steps. And the reader writes
// nothing to the region on the strength of what it has read: Warm takes the lock and looks again.

// ReadSequence is the seqlock's counters as a reader saw them when it began. Pass it to [Table.Unchanged].
type ReadSequence struct {
	home    *bucket
	epoch   uint64
	control control
}

// Peek begins a seqlock read (steps R1 and R2). It returns the Place in the first slot that has the fingerprint of h,
// or 0. That Place, and anything read through it, may be garbage until Unchanged returns true.
//
// A hit in a large table costs two cache misses, one here and one for the block. The
// processor overlaps that second one with the next call's first only if few instructions
// lie between them, which is why this is not a Cursor.
func (t *Table) Peek(h Hash) (Place, ReadSequence) {
	epoch, p := t.row.epoch.Load(), t.fingerprint(h)
	tab := t.tablet(t.lookup(h.prefix()))
	i := tab.home(p)
	b := t.bucket(tab, i)
	seq := ReadSequence{b, epoch, b.load()}
	for left := seq.control.longestProbe(); ; left-- {
		if matches := b.match(p); matches != 0 {
			return b.places[bits.TrailingZeros32(matches)], seq
		}
		if left == 0 {
			return 0, seq
		}
		i = tab.after(i, 1)
		b = t.bucket(tab, i)
	}
}

// Unchanged ends a seqlock read (steps R3 and R4). It reports whether everything read since Peek can be trusted: no
// writer was at work or has been since, no page has been replaced, and the table is still in service.
func (t *Table) Unchanged(seq ReadSequence) bool {
	region.LoadBarrier()
	return seq.home.load() == seq.control && !seq.control.changing() && t.row.epoch.Load() == seq.epoch && t.Listed()
}

// beginWrite makes a home bucket's sequence odd, which fails its readers (steps W1 and W2). The stripe must be locked.
func (b *bucket) beginWrite() {
	region.Publish(&b.control, uint32(b.load()+sequenceStep))
	region.StoreBarrier()
}

// endWrite makes a home bucket's sequence even again, and stores its longest probe in the same word (step W4).
func (t *Table) endWrite(home *bucket, longestProbe uint32) {
	next := (home.load() + sequenceStep).withLongestProbe(longestProbe)
	if next.wrapped() {
		t.row.epoch.Add(1) // otherwise a reader that slept until the sequence came round again would see no change
	}
	region.Publish(&home.control, uint32(next))
}
