package memalloc

import (
	"fmt"
	"iter"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/virtmem"
)

// Repair rebuilds the Heap after a process has died. The blocks that stay are the active ones
// that it is given, and those that living processes have references to. Nothing may be using the Heap.
func (h *Heap) Repair(active iter.Seq[blockstack.Ref]) {
	h.repairWith(func() {
		h.blocks.Forget()
		crash.RepairBegun.Pass()
		h.blocks.Keep(active)
	})
}

// repairWith is a mark and sweep. mark must leave exactly the blocks that are to stay active marked. The pins of living
// processes are then put back, and the stacks, the deques and the metadata are rebuilt from the result.
func (h *Heap) repairWith(mark func()) {
	h.resetLocks()
	mark()
	for off := range h.peers.References {
		h.blocks.KeepPin(blockstack.Ref(off))
	}
	crash.RepairMarked.Pass()
	h.managers.Rebuild()
	h.rebuildMetadata()
}

// resetLocks frees the locks that are not the managers', and forgets what their holders were doing.
func (h *Heap) resetLocks() {
	h.evictionLocks.Reset()
	for _, e := range h.evictors {
		e.swapping.Reset()
		if *e.sweeping != 0 {
			h.meta[*e.sweeping-1].expiry.Advance(h.clock())
		}
		*e.sweeping = 0
	}
	h.hdr.wanted.Store(0)
}

// rebuildMetadata makes the queues and the counts agree with the superblocks that are in use.
func (h *Heap) rebuildMetadata() {
	var taken [areas + 1]int32
	for i := range h.meta {
		t, sb := &h.meta[i], virtmem.Superblock(i)
		if h.blocks.Stack(sb).Blocks() == 0 {
			t.place.Store(0)
			t.expiry.Clear()
			continue
		}
		run, area := h.blocks.Run(sb), h.areaOf(sb)
		if t.load() == 0 { // it was being emptied
			h.enqueue(run, area)
		}
		h.hdr.expiry.Advance(t.expiry.Time())
		taken[area] += int32(run.Len)
	}
	h.hdr.resident.Store(taken[Resident])
	h.hdr.kept.Store(taken[Kept])
}

// CleanBlocks yields the BlockOwner's active blocks that are not dirty. Nothing may be using the Heap.
func (h *Heap) CleanBlocks(yield func(blockstack.Ref) bool) {
	for i := range h.meta {
		if h.meta[i].load().area() == Resident {
			continue
		}
		for ref := range h.blocks.Active(virtmem.Superblock(i)) {
			if ref.Is(blockstack.Dirty) {
				continue
			}
			if !yield(ref) {
				return
			}
		}
	}
}

// Check verifies the Heap and the layers under it. While it still holds the eviction locks,
// it calls more with the number of active blocks. Nothing else may be
// using the Heap, and only references that the peers know of may be pinning blocks.
func (h *Heap) Check(more func(blocks int) error) error {
	h.lockAllOrAbandon()
	defer h.unlockAll()
	pins := map[virtmem.Offset]int{}
	for off := range h.peers.References {
		pins[off]++
	}
	blocks, err := h.checkLocked(pins)
	if err != nil {
		return err
	}
	return more(blocks)
}

// checkLocked verifies the Heap, and returns the number of active blocks. Unless pins is nil, it gives the number of pins
// that each block must have. The caller holds the eviction locks.
func (h *Heap) checkLocked(pins map[virtmem.Offset]int) (blocks int, err error) {
	if err := h.managers.Check(pins); err != nil {
		return 0, err
	}
	var taken [areas + 1]int32
	for i := range h.meta {
		sb := virtmem.Superblock(i)
		area, want := h.meta[sb].load().area(), Area(0)
		if h.blocks.Stack(sb).Blocks() > 0 {
			want = h.areaOf(sb)
		}
		if min(area, Main) != min(want, Main) { // a superblock on probation can be queued in Main as it is
			return 0, fmt.Errorf("memalloc: superblock %d is queued in area %d, but belongs in %d", sb, area, want)
		}
		taken[area] += int32(h.blocks.Run(sb).Len)
		for range h.blocks.Active(sb) {
			blocks++
		}
	}
	if resident, kept := h.hdr.resident.Load(), h.hdr.kept.Load(); resident != taken[Resident] || kept != taken[Kept] {
		return 0, fmt.Errorf("memalloc: %d superblocks are resident and %d kept, but the counts are %d and %d",
			taken[Resident], taken[Kept], resident, kept)
	}
	return blocks, nil
}
