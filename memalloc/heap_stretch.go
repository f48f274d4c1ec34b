package memalloc

import (
	"math"
	"runtime"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/virtmem"
)

// A stretch is a range of adjacent superblocks that is wanted for a run. This file picks one, fences it off so
// that nobody else allocates there, and empties it. The caller holds all of the eviction locks.

// stretchPasses is how many times a stretch is emptied before another is tried. A few passes outlast the brief
// pins of readers.
const stretchPasses = 4

// allocInStretch allocates a run where there is enough free memory, but not in the right place.
func (h *Heap) allocInStretch(size int, area Area, runLen int) (blockstack.Ref, bool) {
	defer h.storage.Fence(virtmem.Run{})
	e := h.evictors[0]
	clear(e.stayed)
	for {
		stretch, ok := e.cheapestStretch(runLen, area)
		if !ok {
			return 0, false
		}
		h.storage.Fence(stretch)
		crash.Fenced.Pass()
		stayed, ok := e.emptyStretch(stretch)
		if ok {
			return h.growFor(h.manager(size, area), size, area, func(int) (virtmem.Run, bool) { return h.storage.TakeFenced() })
		}
		e.stayed[stayed] = true
	}
}

// cheapestStretch returns the n adjacent superblocks with the least in them to move.
// For Resident blocks it takes the lowest that displaces no run.
func (e *Eviction) cheapestStretch(n int, area Area) (best virtmem.Run, ok bool) {
	costs := e.costs
	for i := 0; i < len(costs); {
		cost, runLen := e.heap.costOfMoving(virtmem.Superblock(i))
		end := min(i+runLen, len(costs))
		if slices.Contains(e.stayed[i:end], true) {
			cost = immovable
		}
		for ; i < end; i++ {
			costs[i] = cost
		}
	}
	costs = costs[:e.heap.ceiling(area, n)]
	sum, least := uint64(0), uint64(immovable)
	for i, cost := range costs {
		sum += uint64(cost) // of a sliding window of n superblocks
		if i >= n {
			sum -= uint64(costs[i-n])
		}
		if i >= n-1 && sum < least {
			best, least, ok = virtmem.Run{First: virtmem.Superblock(i + 1 - n), Len: uint32(n)}, sum, true
			if area == Resident && sum <= uint64(n)*fullCost {
				break
			}
		}
	}
	return best, ok
}

const (
	fullCost  = 16 // the cost of emptying a superblock that is full of small blocks
	immovable = math.MaxUint32
)

// costOfMoving returns the length of the run that sb heads, and the cost of emptying each of its superblocks.
func (h *Heap) costOfMoving(sb virtmem.Superblock) (cost uint32, runLen int) {
	p, stack := h.meta[sb].load(), h.blocks.Stack(sb)
	switch {
	case p == 0:
		return 0, 1
	case p.area() == Resident:
		return immovable, p.runLen()
	case stack.Blocks() == 1 || p.runLen() > 1:
		// The longer a run, the likelier that it has nowhere to go but out.
		return uint32(fullCost * min(p.runLen(), 64)), p.runLen()
	}
	return uint32(1 + (fullCost-1)*stack.Used()/max(stack.Blocks(), 1)), 1
}

// emptyStretch empties a fenced stretch. If it cannot, it returns a superblock that stayed.
func (e *Eviction) emptyStretch(stretch virtmem.Run) (stayed virtmem.Superblock, ok bool) {
	h := e.heap
	for range stretchPasses {
		for i := range stretch.End() {
			p := h.meta[i].load()
			if p != 0 && i+virtmem.Superblock(p.runLen()) > stretch.First {
				e.empty(i, makeWay)
			}
		}
		e.writeBatch()
		for stayed = stretch.First; !h.storage.Taken(stayed); stayed++ {
			if stayed+1 == stretch.End() {
				return 0, true
			}
		}
		runtime.Gosched()
	}
	return stayed, false
}
