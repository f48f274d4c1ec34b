package memalloc

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/virtmem"
)

// superblockMeta is what the eviction policy knows of a superblock. The areas' FIFO queues are not stored as
// lists: one pass over this table finds the oldest members of each.
type superblockMeta struct {
	place  atomic.Uint64
	expiry clock.Alarm // when a sweep for expired blocks will pay
}

// queuePlace is a run's place in its area's queue. It is zero for a superblock that heads
// no run, and for a victim that is waiting for its blocks to be written.
//
//	bits 0-2    area
//	bits 3-16   length of the run
//	bits 17-63  sequence number, so that the older of two places is the smaller
type queuePlace uint64

const maxRunLen = 1<<14 - 1

func (p queuePlace) area() Area  { return Area(p & 7) }
func (p queuePlace) runLen() int { return int(p >> 3 & maxRunLen) }

func (t *superblockMeta) load() queuePlace { return queuePlace(t.place.Load()) }

// enqueue makes run the newest in area.
func (h *Heap) enqueue(run virtmem.Run, area Area) {
	h.meta[run.First].place.Store(h.hdr.sequence.Add(1)<<17 | uint64(min(run.Len, maxRunLen))<<3 | uint64(area))
}

// registerRun records that a run which has just been taken from the Storage belongs to area.
func (h *Heap) registerRun(run virtmem.Run, area Area) {
	h.countStaying(area, int32(run.Len))
	h.enqueue(run, area)
}

// unregisterRun undoes registerRun, just before the run goes back to the Storage.
func (h *Heap) unregisterRun(run virtmem.Run) {
	t := &h.meta[run.First]
	old := queuePlace(t.place.Swap(0))
	h.countStaying(old.area(), -int32(run.Len))
	t.expiry.Clear()
}

func (h *Heap) countStaying(area Area, n int32) {
	switch area {
	case Resident:
		h.hdr.resident.Add(n)
	case Kept:
		h.hdr.kept.Add(n)
	}
}

// NoteExpiry tells the Heap that an active block expires at t, after which its space is reused first.
func (h *Heap) NoteExpiry(ref blockstack.Ref, t Time) {
	if t != clock.Never {
		h.setAlarm(h.blocks.Superblock(ref), t)
	}
}

func (h *Heap) setAlarm(sb virtmem.Superblock, t clock.Time) {
	h.meta[sb].expiry.Advance(t)
	h.hdr.expiry.Advance(t)
}

// The allocation clock measures age in memory allocated rather than in time. It ticks each time callers have taken
// 1/64 of the swappable memory, and each block is stamped with it. A new block can land in a hole in an old
// superblock, and its stamp saves it from going out with its neighbours before anyone has had the chance to read
// it.
const (
	ticksPerLap = 64
	tickShift   = 20 // the clock is a fixed-point number with this many bits of fraction
	youngTicks  = 3  // about 5% of the memory. More would spare new blocks for longer, at the cost of copying them
)

func stampAt(clock uint64) blockstack.Stamp {
	return blockstack.Stamp(clock >> tickShift % blockstack.Stamps)
}

func (h *Heap) now() blockstack.Stamp { return stampAt(h.hdr.clock.Load()) }

// ticks returns how far n superblocks move the clock.
func (h *Heap) ticks(n int) uint64 {
	return uint64(n) * ticksPerLap << tickShift / uint64(h.swappable())
}

func (h *Heap) young(stamp blockstack.Stamp) bool {
	return (h.now()+1-stamp)%blockstack.Stamps <= youngTicks+1 // a stamp can be a tick ahead
}
