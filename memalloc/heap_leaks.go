package memalloc

import (
	"iter"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/virtmem"
)

// A process that dies can leave blocks pinned, or active with nothing leading to them, or on no free stack. Those only
// waste a little memory, so Mend leaves them, and they are collected while the Heap is in use:
//
//  1. FreeOrphans and Suspect look over one superblock at a time. A leak does not go away, so Suspect finds each.
//     It also finds the pins of calls in flight, which it cannot tell apart.
//  2. FreeLeaks puts the few suspects right, in a moment when no call is in flight.

// Mend is Repair without a look at the blocks, but for those of the superblocks that were being
// emptied or formatted. So its cost does not grow with their number. Nothing may be using the Heap.
func (h *Heap) Mend() {
	h.resetLocks()
	crash.RepairBegun.Pass()
	sealed := func(sb virtmem.Superblock) bool { return h.blocks.Stack(sb).Sealed() }
	for sb := range h.storage.HighWater() {
		if sealed(sb) {
			h.blocks.ForgetPins(sb)
		}
	}
	for off := range h.peers.References {
		if ref := blockstack.Ref(off); sealed(h.blocks.Superblock(ref)) {
			h.blocks.KeepPin(ref)
		}
	}
	crash.RepairMarked.Pass()
	h.managers.Relink()
	h.rebuildMetadata()
}

// FreeOrphans puts each active block of a superblock to BlockOwner.Expire, which must free one that is no entry's.
// It passes over a superblock that an evictor has, since Evacuate must do the same.
func (h *Heap) FreeOrphans(sb virtmem.Superblock) {
	if place := h.meta[sb].load(); place == 0 || place.area() == Resident {
		return
	}
	e := h.lockEvictorOrAbandon()
	defer e.unlock()
	if _, ok := e.withdraw(sb, false); !ok {
		return
	}
	for ref := range h.prefetched(sb) {
		h.opts.Tenant.Expire(ref)
	}
	h.managers.Restore(sb)
}

// Suspect reports whether a superblock may have a block that is neither free nor active, or is pinned. It takes no lock.
func (h *Heap) Suspect(sb virtmem.Superblock) bool {
	const looks = 3 // most of the pins of calls in flight are gone by the next
	for range looks {
		if h.blocks.Settled(sb) {
			return false
		}
	}
	return true
}

// ResidentBlocks returns how many Resident blocks are not free. Nothing may be using the Heap.
func (h *Heap) ResidentBlocks() (n int64) {
	for sb := range h.meta {
		if h.meta[sb].load().area() == Resident {
			n += int64(h.blocks.Stack(virtmem.Superblock(sb)).Used())
		}
	}
	return n
}

// FreeLeaks leaves the suspects with no pins but those of references, and no block that is neither free nor active nor
// pinned. Unless resident is nil, it also frees the Resident blocks that are not among those. If that is cut short, only
// Repair can follow. Nothing may be using the Heap.
func (h *Heap) FreeLeaks(suspects []virtmem.Superblock, resident iter.Seq[blockstack.Ref]) {
	for _, sb := range suspects {
		h.blocks.Stack(sb).Seal()
	}
	if resident != nil {
		for i := range h.meta {
			if sb := virtmem.Superblock(i); h.meta[sb].load().area() == Resident {
				h.blocks.Stack(sb).Seal()
				h.blocks.ForgetIn(sb)
			}
		}
		h.blocks.Keep(resident)
	}
	h.Mend()
}
