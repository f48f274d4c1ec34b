package memalloc

import (
	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/swap"
)

// BlockOwner owns the blocks that a Heap may move or take away. The Heap calls it under an eviction lock, and so
// on HeapOptions.Evictors goroutines at a time. Its methods must not call Alloc, or anything else that takes such a lock.
//
// Each block that it is given was active a moment ago, and may have been freed since. The block's bytes are intact
// either way, because its superblock is sealed.
type BlockOwner interface {
	// Prefetch says that a call about the block is coming. It takes no lock.
	Prefetch(ref blockstack.Ref)
	// Evacuate locks the block's entry. If the entry is still there and has not
	// expired, it calls Decide and carries out the Verdict before it unlocks.
	Evacuate(ref blockstack.Ref, e *Eviction)
	// Swapped finishes a Write verdict: the block is on disk at loc, or err kept it off.
	// The BlockOwner frees the block, unless it would rather keep it after an error.
	// It frees loc too if the entry has gone meanwhile.
	Swapped(ref blockstack.Ref, loc swap.Loc, err error)
	// Expire frees the block if its entry has expired. If the entry stays, it returns when it will expire, and otherwise Never.
	Expire(ref blockstack.Ref) Time
}

// Time is when a block expires, in nanoseconds since 1970 by the clock of its Storage.
type Time = swap.Time

// Never is the expiry of a block that has none.
const Never = swap.Never

// Heat counts an entry's recent uses, from 0 to MaxHeat. The BlockOwner keeps it and raises it.
type Heat uint8

// MaxHeat is the highest Heat.
const MaxHeat Heat = 3

// Fate is what becomes of a block.
type Fate uint8

// The fates.
const (
	Stay      Fate = iota // leave it where it is
	Move                  // it has been copied: use the copy, and free it
	Write                 // leave it as it is until Swapped is called
	Clean                 // the disk has it already: use that copy, and free it
	Evict                 // it cannot go to disk: drop the entry
	Unwritten             // it is not worth what is left of the write budget: drop the entry
)

// Verdict is the Heap's decision on one block.
type Verdict struct {
	Fate Fate
	To   blockstack.Ref // the active copy, for Move
	Heat Heat           // the entry's heat from now on, for Stay and Move
	From Area           // where the block was
}
