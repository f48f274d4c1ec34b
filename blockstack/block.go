package blockstack

import (
	"iter"
	"math"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/build"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// block is a Ref that has been resolved to its superblock and its state word.
type block struct {
	stack *Stack
	word  *uint32
	sb    virtmem.Superblock
	index uint32
}

// Superblock returns the superblock whose Stack a block belongs to: the first of its run.
func (t *Table) Superblock(r Ref) virtmem.Superblock {
	sb := t.storage.Find(r.Offset())
	if behind := t.Stack(sb).behind.Load(); behind != 0 {
		return sb - virtmem.Superblock(behind)
	}
	return sb
}

func (t *Table) find(r Ref) block {
	sb := t.Superblock(r)
	s := t.Stack(sb)
	i := s.indexAt(r.Offset() - t.storage.Start(sb))
	return block{stack: s, word: t.word(s.states.Load(), i), sb: sb, index: i}
}

// indexAt returns the number of the block at an offset in s's run. A division of 32 bits is the faster, and is enough
// unless the block is so large that it is the only one.
func (s *Stack) indexAt(within virtmem.Offset) uint32 {
	return uint32(within) / uint32(min(s.blockSize.Load(), math.MaxUint32))
}

func (b block) load() state { return state(atomic.LoadUint32(b.word)) }

func (b block) swap(old, now state) bool {
	return atomic.CompareAndSwapUint32(b.word, uint32(old), uint32(now))
}

// Valid reports whether r is the start of a block. The other methods take that for granted.
func (t *Table) Valid(r Ref) bool {
	if int(t.storage.Find(r.Offset())) >= len(t.stacks) {
		return false
	}
	sb := t.Superblock(r)
	s, within := t.Stack(sb), int(r.Offset()-t.storage.Start(sb))
	return s.Blocks() > 0 && within%s.BlockSize() == 0 && within/s.BlockSize() < s.Blocks()
}

// Bytes returns the whole of a block.
func (t *Table) Bytes(r Ref) []byte {
	return t.mem.Bytes(r.Offset(), t.Stack(t.Superblock(r)).BlockSize())
}

// Tagged returns r with its present tags.
func (t *Table) Tagged(r Ref) Ref { return r&^tagBits | t.find(r).load().tags() }

// Stamp returns the stamp that a block was popped with.
func (t *Table) Stamp(r Ref) Stamp { return t.find(r).load().stamp() }

// Pins returns the number of pins on a block.
func (t *Table) Pins(r Ref) int {
	if st := t.find(r).load(); st&taken != 0 {
		return int(st.pins())
	}
	return 0
}

// Inspect returns what Tagged, Pins and Stamp would for a block that is active or pinned, for the price of one.
func (t *Table) Inspect(r Ref) (tagged Ref, pins int, stamp Stamp) {
	st := t.find(r).load()
	return r&^tagBits | st.tags(), int(st.pins()), st.stamp()
}

// Prefetch starts loading a block's state.
func (t *Table) Prefetch(r Ref) { region.Prefetch(t.find(r).word) }

// Writable returns an active block's size and present tags, and whether it may
// be changed in place: it is not pinned, and its superblock is not sealed.
func (t *Table) Writable(r Ref) (size int, tagged Ref, ok bool) {
	b := t.find(r)
	st := b.load()
	return b.stack.BlockSize(), r&^tagBits | st.tags(), st.pins() == 0 && !b.stack.load().sealed()
}

// Activate makes a block from Pop active, and dirty if r says so, in exchange for its pin.
func (t *Table) Activate(r Ref) {
	atomic.AddUint32(t.find(r).word, uint32(state(Active|r&Dirty)-onePin))
}

// MarkDirty tags an active block as dirty.
func (t *Table) MarkDirty(r Ref) { atomic.OrUint32(t.find(r).word, uint32(Dirty)) }

// MarkClean undoes MarkDirty.
func (t *Table) MarkClean(r Ref) { atomic.AndUint32(t.find(r).word, ^uint32(Dirty)) }

// Pin keeps a block from being freed until Unpin. The caller must know that it
// is active or pinned. Pin fails if the block has a million pins.
func (t *Table) Pin(r Ref) bool {
	b := t.find(r)
	for {
		old := b.load()
		if old.pins() == maxPins {
			return false
		}
		if b.swap(old, old+onePin) {
			return true
		}
	}
}

// Change tells what giving a block up did to its superblock.
type Change struct {
	Superblock virtmem.Superblock
	Label      Label
	// Notable says that the superblock's manager must look at it: it is not sealed, and either was full or is now
	// empty.
	Notable bool
}

// Unpin drops a pin, and frees the block if that was all that kept it.
func (t *Table) Unpin(r Ref) Change {
	b := t.find(r)
	return t.freeIfUnused(r, b, state(atomic.AddUint32(b.word, ^uint32(onePin-1))))
}

// Deactivate ends a block's data, and frees the block unless it is pinned.
// It returns false if the block was not active.
func (t *Table) Deactivate(r Ref) (Change, bool) {
	b := t.find(r)
	for {
		old := b.load()
		if !old.tags().Is(Active) {
			return Change{}, false
		}
		now := old &^ state(Active|Dirty)
		if b.swap(old, now) {
			return t.freeIfUnused(r, b, now), true
		}
	}
}

func (t *Table) freeIfUnused(r Ref, b block, st state) Change {
	if !st.unused() {
		return Change{}
	}
	if build.Invariants && !b.stack.load().sealed() { // whoever sealed it may still read the block
		poison(t.Bytes(r))
	}
	crash.BlockEnded.Pass()
	// Read these first: once the block is pushed, the superblock may go to another use.
	label, blocks := b.stack.Label(), b.stack.blocks.Load()
	now := b.stack.push(b.index, b.word)
	return Change{b.sb, label, !now.sealed() && (now.free() == 1 || now.free() == blocks)}
}

// poison spoils the start of a freed block, so that a use after free shows.
func poison(b []byte) {
	for i := range min(len(b), 1024) {
		b[i] = 0xdb
	}
}

// Active yields the active blocks of sb, tagged. The caller must have sealed it.
func (t *Table) Active(sb virtmem.Superblock) iter.Seq[Ref] {
	return func(yield func(Ref) bool) {
		s := t.Stack(sb)
		for i := range s.blocks.Load() {
			tags := state(atomic.LoadUint32(t.word(s.states.Load(), i))).tags()
			if tags.Is(Active) && !yield(t.ref(sb, i)|tags) {
				return
			}
		}
	}
}
