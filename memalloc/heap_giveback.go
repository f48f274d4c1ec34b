package memalloc

import (
	"sync"

	"github.com/swapcache/swapcache/virtmem"
)

const (
	// idleRounds is how many calls of GiveBack in a row must find memory unused. With one a second, memory that is
	// freed and soon filled again is neither copied nor faulted in anew.
	idleRounds = 2
	// minPackingGain is two huge pages. A smaller gain might give nothing back.
	minPackingGain = 4 << 20
)

// giveBackState is what GiveBack remembers between calls. It is used only with a private Storage.
type giveBackState struct {
	mu        sync.Mutex // guards the rest, and is taken before the eviction lock
	scavenger *virtmem.Scavenger
	scattered int   // calls in a row that have found packing worth while
	leftover  int64 // bytes of gaps that the last packing could not close
}

// GiveBack returns unused memory to the system, after packing the BlockOwner's blocks together if they are
// scattered thinly. Call it about once a second. Unless atOnce is set, it acts only on memory that the previous
// calls found unused too. It works in short steps, and returns early once stop reports true. It does nothing for a
// shared file or hugetlb pages.
func (h *Heap) GiveBack(atOnce bool, stop func() bool) {
	g := &h.giveBack
	if g.scavenger == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()

	live, gaps := h.occupancy()
	g.leftover = min(g.leftover, gaps)
	// Packing may copy every live byte, so it must stand to gain at least half that many. A full cache has far smaller
	// gaps.
	if gaps-g.leftover > max(live/2, minPackingGain) {
		g.scattered++
	} else {
		g.scattered = 0
	}
	if g.scattered >= idleRounds || g.scattered > 0 && atOnce {
		h.mergeSparse(stop)
		h.moveDown(stop)
		_, g.leftover = h.occupancy()
		g.scattered = 0
	}

	switch {
	case h.storage.Free() <= h.workingRoom(): // all that is free is about to be used
	case atOnce:
		g.scavenger.Scavenge(0, stop)
	default:
		g.scavenger.Scavenge(idleRounds, stop)
	}
}

// workingRoom returns how many superblocks a full Heap may have free, all of which it is about to use: those that are
// freed ahead of need, and 1/16 for the ups and downs of a busy one.
func (h *Heap) workingRoom() int {
	room := h.spare
	if h.swapper != nil {
		room = h.swapper.high()
	}
	return room + h.storage.Len()/16
}

// occupancy returns the bytes that blocks take, and the unused bytes below the highest superblock that is in use.
// It takes no lock, so under load it is approximate.
func (h *Heap) occupancy() (live, gaps int64) {
	size, top := int64(h.storage.SuperblockSize()), int64(0)
	for sb := range h.storage.HighWater() {
		stack := h.blocks.Stack(sb)
		blocks := int64(stack.Blocks())
		if blocks == 0 {
			continue
		}
		run := h.blocks.Run(sb)
		live += int64(run.Len) * size * int64(stack.Used()) / blocks
		top = int64(run.End()) * size
	}
	return live, max(top-live, 0)
}

// mergeSparse empties the superblocks that are up to three quarters full into others of their class.
// Fuller ones would cost more than three bytes copied for each one gained.
func (h *Heap) mergeSparse(stop func() bool) {
	for sb := range h.storage.HighWater() {
		if stop() {
			return
		}
		stack := h.blocks.Stack(sb)
		if stack.Blocks() > 0 && stack.Used()*4 <= stack.Blocks()*3 {
			h.relocate(sb)
		}
	}
}

// moveDown moves the highest superblocks' blocks into the lowest free ones. Huge pages go back only
// whole, and one superblock in use would hold on to all of one.
func (h *Heap) moveDown(stop func() bool) {
	// A longer run is mostly whole huge pages already, and its key would be locked for too long a copy.
	longest := uint32(max(minPackingGain/h.storage.SuperblockSize(), 1))
	low := virtmem.Superblock(0)
	for high := h.storage.HighWater(); low < high && !stop(); {
		if h.storage.Taken(low) {
			low++
			continue
		}
		high--
		if h.blocks.Stack(high).Blocks() > 0 && h.blocks.Run(high).Len <= longest {
			h.relocate(high)
		}
	}
}

// relocate moves the blocks of sb elsewhere in memory, as far as they can go.
func (h *Heap) relocate(sb virtmem.Superblock) {
	e := h.lockAllOrAbandon()
	defer h.unlockAll()
	e.empty(sb, giveBack)
}

// Vacate frees a Resident superblock of blocks of the given size, if the others have room
// for its blocks. It calls move with that superblock's bounds, and move replaces each
// block in them with one from TryAlloc. Vacate reports whether it freed one.
func (h *Heap) Vacate(size int, move func(from, to virtmem.Offset)) bool {
	sb, ok := h.manager(size, Resident).Highest()
	if !ok {
		return false
	}
	if !h.managers.Withdraw(sb) {
		return false
	}
	if h.meta[sb].load().area() == Resident {
		move(h.storage.Start(sb), h.storage.Start(sb+1))
	}
	return h.managers.Restore(sb)
}
