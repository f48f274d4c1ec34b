package memalloc

import (
	"math"
	"runtime"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	clearPasses = 4  // over one stretch, before its pins count as lasting
	clearTries  = 16 // stretches, before the caller lets go of the duty and waits
)

// allocByClearing allocates a run where there is enough free memory, but not in the right place.
func (h *Heap) allocByClearing(size int, area Area, runLen int) (blockstack.Ref, bool) {
	defer h.storage.Fence(virtmem.Run{})
	var pinned [clearTries]virtmem.Superblock
	for try := range clearTries {
		stretch, ok := h.cheapestStretch(runLen, area == Resident, pinned[:try])
		if !ok {
			break
		}
		h.storage.Fence(stretch)
		if pinned[try], ok = h.eviction.clear(stretch); ok {
			return h.growFor(h.manager(size, area), size, area, func(int) (virtmem.Run, bool) { return h.storage.TakeFenced() })
		}
	}
	return 0, false
}

// cheapestStretch returns the n adjacent superblocks with the least in them to
// move, or the lowest that can be emptied at all.
func (h *Heap) cheapestStretch(n int, lowest bool, avoid []virtmem.Superblock) (best virtmem.Run, ok bool) {
	if h.eviction.costs == nil {
		h.eviction.costs = make([]uint32, len(h.tenures))
	}
	costs := h.eviction.costs
	for i := 0; i < len(costs); {
		sb := virtmem.Superblock(i)
		cost, runLen := h.costOfMoving(sb)
		for end := min(i+runLen, len(costs)); i < end; i++ {
			if costs[i] = cost; slices.Contains(avoid, virtmem.Superblock(i)) {
				costs[i] = immovable
			}
		}
	}
	sum, least := uint64(0), uint64(immovable)
	for i, cost := range costs {
		if sum += uint64(cost); i >= n {
			sum -= uint64(costs[i-n])
		}
		if i >= n-1 && sum < least {
			best, least, ok = virtmem.Run{First: virtmem.Superblock(i + 1 - n), Len: uint32(n)}, sum, true
			if lowest {
				break
			}
		}
	}
	return best, ok
}

const immovable = math.MaxUint32

// costOfMoving returns the length of the run that sb heads, and the cost of emptying each of its superblocks.
func (h *Heap) costOfMoving(sb virtmem.Superblock) (cost uint32, runLen int) {
	p, stack := h.tenures[sb].load(), h.blocks.Stack(sb)
	switch {
	case p == 0:
		return 0, 1
	case p.area() == Resident:
		return immovable, p.runLen()
	case stack.Blocks() == 1:
		// The longer a run, the likelier that it has nowhere to go but out.
		return uint32(16 * min(p.runLen(), 64)), p.runLen()
	}
	return uint32(1 + 16*stack.Used()/max(stack.Blocks(), 1)), 1
}

// clear empties a fenced stretch. If it cannot, it returns a superblock that stayed.
func (e *Eviction) clear(stretch virtmem.Run) (stayed virtmem.Superblock, ok bool) {
	h := e.heap
	for range clearPasses {
		for i := range stretch.End() {
			p := h.tenures[i].load()
			if p != 0 && i+virtmem.Superblock(p.runLen()) > stretch.First {
				e.empty(i, clearWay)
			}
		}
		e.settle()
		for stayed = stretch.First; !h.storage.Taken(stayed); stayed++ {
			if stayed+1 == stretch.End() {
				return 0, true
			}
		}
		runtime.Gosched()
	}
	return stayed, false
}
