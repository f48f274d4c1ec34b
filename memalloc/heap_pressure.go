package memalloc

import (
	"fmt"
	"time"

	"github.com/swapcache/swapcache/blockstack"
)

// This file is the slow path of Alloc: what a caller does, and how long it waits, when no memory is free. In a
// shared Storage, any wait in it can abandon the call.

// pinTimeout is how long Alloc waits for pinned blocks to be let go. It cannot
// wait for ever, because its own caller may hold the pins.
const pinTimeout = 2 * time.Second

// leakTimeout is how long it waits before it suspects the pins of a dead process.
const leakTimeout = 100 * time.Millisecond

// allocUnderPressure makes room and allocates. If pins prevent that, it keeps trying for as long as patience.
func (h *Heap) allocUnderPressure(size int, area Area, patience time.Duration) (blockstack.Ref, error) {
	_, runLen := h.classes.shape(size)
	since, inLine := time.Now(), runLen > 1 && area != Resident
	if inLine {
		h.runQueue.Lock()
		defer h.runQueue.Unlock()
		if h.runServed.After(since) {
			since = h.runServed
		}
	}
	for tries := 1; ; tries++ {
		began := time.Now()
		h.peers.PollOrAbandon()
		admitted := h.admits(area, runLen)
		if !admitted {
			admitted = h.shrinkKept(area, runLen)
		}
		if !admitted {
			if ref, ok := h.TryAlloc(size, area); ok { // a sweep may have freed a block, though not a whole superblock
				return ref, nil
			}
			return 0, h.errFull(size, h.config.advice.atLimit)
		}
		ref, ok, writeErr := h.makeRoomFor(size, area, runLen)
		if ok {
			if inLine {
				h.runServed = time.Now()
			}
			return ref, nil
		}
		if released := h.peers.ReleaseDead(); released {
			continue
		}
		if began.Sub(since) > leakTimeout {
			h.peers.AbandonIfLeaky()
		}
		// Time alone must not end the wait, or one slow write or a stopped process would. So the try that failed must have
		// begun after the deadline, and several must have been made.
		if patience == 0 || began.Sub(since) > patience && tries > 8 {
			return 0, h.errInTheWay(size, writeErr)
		}
		time.Sleep(time.Duration(min(tries*tries, 100)) * 100 * time.Microsecond) // back off, from 0.1 ms to 10 ms
	}
}

// errInTheWay returns the ErrFull for memory that could have been freed, but for pins or a write that failed.
func (h *Heap) errInTheWay(size int, writeErr error) error {
	switch {
	case writeErr != nil:
		return fmt.Errorf("%w: %w", h.errFull(size, "what is in the way cannot be swapped"), writeErr)
	case h.hdr.kept.Load() > 0:
		return h.errFull(size, h.config.advice.pinnedOrKept)
	}
	return h.errFull(size, h.config.advice.pinned)
}

// shrinkKept packs and sweeps the Kept blocks until a run for area is admitted, and reports whether it is.
func (h *Heap) shrinkKept(area Area, runLen int) bool {
	if h.hdr.kept.Load() == 0 {
		return false
	}
	e := h.lockAllOrAbandon()
	defer h.unlockAll()
	packFailed := false
	for !h.admits(area, runLen) {
		if sb, ok := h.sparsestIn(Kept); ok && !packFailed {
			packFailed = e.empty(sb, pack).packFailed
			continue
		}
		if _, ok := e.sweep(); !ok {
			return false
		}
	}
	return true
}

// makeRoomFor is one try at allocating: from what the swapper frees, then by making room beside other evictors, and
// last by making it alone. The error is that of the latest write to the disk, whoever made it.
func (h *Heap) makeRoomFor(size int, area Area, runLen int) (blockstack.Ref, bool, error) {
	if h.swapper != nil {
		if ref, ok := h.swapper.await(size, area); ok {
			return ref, true, nil
		}
	}
	if len(h.evictors) > 1 && area > Kept {
		if ref, ok := h.allocBesideOthers(size, area, runLen); ok {
			return ref, true, nil
		}
	}
	h.lockAllOrAbandon()
	defer h.unlockAll()
	ref, ok := h.allocByEvicting(size, area, runLen)
	return ref, ok, h.latestWriteError()
}

// allocBesideOthers makes room under one eviction lock. Other callers may take what it frees, so it tries a few times.
// It gives up at once if enough superblocks are free, but not in a row.
func (h *Heap) allocBesideOthers(size int, area Area, runLen int) (blockstack.Ref, bool) {
	e := h.lockEvictorOrAbandon()
	defer e.unlock()
	h.hdr.evicting.Store(runLen == 1 && area == Probation)
	for tries := 0; ; tries++ {
		ref, ok := h.TryAlloc(size, area)
		lacking := runLen + h.spare - h.storage.Free()
		if ok || tries == 4 || lacking <= 0 && runLen > 1 {
			return ref, ok
		}
		if freed := e.freeSome(lacking); !freed {
			return 0, false
		}
	}
}

// allocByEvicting frees superblocks until the block fits. The caller holds all of the eviction locks.
func (h *Heap) allocByEvicting(size int, area Area, runLen int) (blockstack.Ref, bool) {
	ref, m := h.pop(size, area)
	if m == nil {
		return ref, true
	}
	h.hdr.evicting.Store(runLen == 1 && area == Probation)
	h.hdr.wanted.Store(int32(runLen))
	defer h.hdr.wanted.Store(0)
	for {
		enough := false
		if h.admits(area, runLen) {
			enough = h.evictors[0].freeUntil(runLen + h.spare)
		}
		if !enough {
			ref, full := h.pop(size, area) // a pinned superblock may have room
			return ref, full == nil
		}
		if area != Resident {
			if ref, ok := h.grow(m, size, area, h.spare); ok {
				return ref, true
			}
		}
		if h.storage.Free() >= runLen+h.spare {
			return h.allocInStretch(size, area, runLen)
		}
	}
}

// EvictAhead frees a superblock once only the spare ones are left, unless other callers hold all the eviction locks.
// It is for a Heap without a disk, which has no swapper to work ahead, so that all writers would otherwise run out
// together and wait. It may call the BlockOwner, as Alloc may.
func (h *Heap) EvictAhead() {
	if h.swapper != nil || h.storage.Free() > h.spare || !h.hdr.evicting.Load() {
		return
	}
	number, ok := h.evictionLocks.TryLockAnyOrAbandon()
	if !ok {
		return
	}
	e := h.evictor(number)
	defer e.unlock()
	if h.storage.Free() <= h.spare {
		freed := e.freeSome(1)
		h.hdr.evicting.Store(freed)
	}
}
