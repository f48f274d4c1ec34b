package memalloc

import (
	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/virtmem"
)

// Area says how readily a block leaves memory.
type Area uint8

// The areas. Each superblock belongs to one.
const (
	Resident  Area = iota + 1 // never moved or swapped
	Kept                      // may be moved, but never leaves
	Main                      // was read while on probation; S3-FIFO's main queue
	Probation                 // new, and soon out unless it is read; S3-FIFO's small queue

	areas = 4
)

// AreaOf returns the area of a block that is active or pinned.
func (h *Heap) AreaOf(ref blockstack.Ref) Area { return h.areaOf(h.blocks.Superblock(ref)) }

func (h *Heap) areaOf(sb virtmem.Superblock) Area {
	i := int(h.blocks.Stack(sb).Label() - 1)
	if i >= h.classManagers() {
		return Resident
	}
	return min(Area(i%h.managersPerClass()+1), Probation)
}

// staying returns the number of superblocks whose blocks never leave.
func (h *Heap) staying() int { return int(h.hdr.resident.Load() + h.hdr.kept.Load()) }

// KeptLen returns how many superblocks the Kept area has.
func (h *Heap) KeptLen() int { return int(h.hdr.kept.Load()) }

// swappable returns the number of superblocks that are left for Main and Probation.
func (h *Heap) swappable() int { return max(h.storage.Len()-h.staying(), 1) }

// admits reports whether area may have runLen more superblocks, supposing that every block which can leave memory
// did.
func (h *Heap) admits(area Area, runLen int) bool {
	switch {
	case area > Kept:
		return h.staying()+runLen <= h.storage.Len()-h.spare
	case area == Resident && int(h.hdr.resident.Load())+runLen > h.maxResident():
		return false
	}
	return h.staying()+runLen <= h.maxStaying()
}

// reserve returns how many superblocks the blocks that never leave must do without: the spare ones, and two for the
// blocks that come and go.
func (h *Heap) reserve() int { return h.spare + min(h.spare, 2) }

// maxStaying returns the most superblocks that Resident and Kept blocks may have together. With a disk, it leaves
// room to read the largest block back.
func (h *Heap) maxStaying() int {
	if h.opts.Swap != nil {
		return h.maxResident()
	}
	return h.storage.Len() - h.reserve()
}

// ceiling returns the superblock that a run for area must end by. The top of the Storage is saved for the largest
// run, so Resident blocks stay below it. With a disk, so do Kept runs, which may find nowhere to move to.
func (h *Heap) ceiling(area Area, runLen int) int {
	if area == Resident || area == Kept && runLen > 1 && h.opts.Swap != nil {
		return h.maxResident()
	}
	return h.storage.Len()
}

// take is the Storage's Take, within the ceiling of a Kept run.
func (h *Heap) take(area Area, n, spare int) (virtmem.Run, bool) {
	run, ok := h.storage.Take(n, spare)
	if ok && area == Kept && int(run.End()) > h.ceiling(area, n) {
		h.storage.Release(run)
		return virtmem.Run{}, false
	}
	return run, ok
}

func (h *Heap) maxResident() int { return h.MaxResidentAt(h.storage.Info().Size) }

// MaxResidentAt returns the most superblocks that Resident blocks can have in a Storage of the given size.
func (h *Heap) MaxResidentAt(size int64) int {
	return h.storage.LenAt(size) - h.longestRun(size) - h.reserve()
}

// longestRun returns the superblocks of the BlockOwner's largest block in a Storage of the given size.
func (h *Heap) longestRun(size int64) int {
	if h.opts.MaxBlock == nil {
		return 1
	}
	_, runLen := h.classes.shape(h.opts.MaxBlock(size))
	return runLen
}

// KeptLimit returns the limit for the total Cost of all Kept blocks. It is up to the BlockOwner to enforce it. It
// holds back 1/16 of the superblocks, and at least 8, for those that are partly filled and for replacing a block
// of moderate size.
func (h *Heap) KeptLimit() int64 {
	limit := h.maxStaying() - int(h.hdr.resident.Load()) - max(h.storage.Len()/16, 8)
	return int64(limit) * int64(h.storage.SuperblockSize())
}

// Cost returns a block's share of its superblocks, for a block that Alloc gives for size bytes.
func (h *Heap) Cost(size int) int64 {
	blockSize, runLen := h.classes.shape(size)
	space := runLen * h.storage.SuperblockSize()
	return int64(space / blockstack.Fit(space, blockSize))
}
