package blockstack

import (
	"iter"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// After a process dies, the stacks are rebuilt by mark and sweep, with nothing else going on:
// Forget, then Keep and KeepPin for the blocks that are still wanted, then Restack.
// The Dirty tag is the one part of a state that cannot be worked out again, so every step keeps it, in case
// the repair is itself cut short.

func (t *Table) statesOf(s *Stack) []state {
	return region.Slice[state](t.mem, virtmem.Offset(s.states.Load()), s.Blocks())
}

// Forget unmarks every block.
func (t *Table) Forget() {
	for sb := range t.stacks {
		t.ForgetIn(virtmem.Superblock(sb))
	}
}

// ForgetIn is Forget for one superblock.
func (t *Table) ForgetIn(sb virtmem.Superblock) {
	states := t.statesOf(t.Stack(sb))
	for i := range states {
		states[i] &= (onePin - 1) &^ (taken | state(Active))
	}
}

// ForgetPins takes the place of Forget and Keep for a superblock whose active blocks all stay.
func (t *Table) ForgetPins(sb virtmem.Superblock) {
	states := t.statesOf(t.Stack(sb))
	for i, st := range states {
		if st.tags().Is(Active) {
			states[i] = st & (onePin - 1)
		} else {
			states[i] = 0
		}
	}
}

// Settled reports whether each of a superblock's blocks is either on the free stack, or active and not pinned.
// The superblock may be in use. If it changes meanwhile the answer is no.
func (t *Table) Settled(sb virtmem.Superblock) bool {
	s := t.Stack(sb)
	before, blocks, at := s.load(), s.Blocks(), virtmem.Offset(s.states.Load())
	if blocks == 0 {
		return true
	}
	if !t.mem.Holds(at, blocks*stateSize) {
		return false
	}
	active, words := 0, region.Slice[uint32](t.mem, at, blocks)
	for i := range words {
		if st := state(region.Peek(&words[i])); st.tags().Is(Active) && st.pins() == 0 {
			active++
		}
	}
	region.LoadBarrier()
	return active == blocks-int(before.free()) && s.load() == before
}

// ForgetInactive takes the place of Forget and Keep when nothing else lists the blocks. It leaves the active ones
// marked, with their Keys, and unmarks the rest.
func (t *Table) ForgetInactive() {
	for sb := range t.stacks {
		states := t.statesOf(&t.stacks[sb])
		for i, st := range states {
			if !st.tags().Is(Active) {
				states[i] = 0
			}
		}
	}
}

// Keep marks blocks as active. They come in no order, so each state is likely a cache miss: it is prefetched, and
// marked 16 blocks later.
func (t *Table) Keep(refs iter.Seq[Ref]) {
	var ring [16]*uint32
	mark := func(word *uint32) {
		if word != nil {
			*word |= uint32(taken | state(Active))
		}
	}
	n := 0
	for r := range refs {
		slot := &ring[n%len(ring)]
		mark(*slot)
		*slot = t.find(r).word
		n++
		region.Prefetch(*slot)
	}
	for _, word := range ring {
		mark(word)
	}
}

// KeepPin gives a block one of its pins back.
func (t *Table) KeepPin(r Ref) {
	word := t.find(r).word
	*word = (*word | uint32(taken)) + uint32(onePin)
}

// Restack frees the blocks of sb that are not marked. It leaves the stack open if any are
// marked, which it reports, and otherwise retires it.
func (t *Table) Restack(sb virtmem.Superblock) (used bool) {
	s := t.Stack(sb)
	states := t.statesOf(s)
	var first, free uint32
	for i := len(states) - 1; i >= 0; i-- {
		if st := states[i]; st&taken == 0 {
			states[i] = linkTo(first)
			first = uint32(i)
			free++
		} else if !st.tags().Is(Active) {
			states[i] &^= state(Dirty)
		}
	}
	s.top.Store(uint64(s.load().with(first, free) &^ open))
	used = int(free) < len(states)
	if used {
		s.Unseal()
	} else {
		t.Retire(sb)
	}
	return used
}
