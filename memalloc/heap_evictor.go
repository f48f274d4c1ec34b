package memalloc

import (
	"github.com/swapcache/swapcache/internal/base/holdtime"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// Several callers can make room at once. Each holds one of the Heap's eviction locks, and has the Eviction that goes
// with it. They need no other lock in common: a victim belongs to whoever withdraws it from its manager first.
//
// Whatever needs the Heap to stand still takes all of the eviction locks, and has the first Eviction: emptying a
// stretch, resizing, checking, and every use of the swap Store but a swap-out. So does a caller that has failed to get
// room beside the others, since only then is it sure to get what it frees, or to know that there is nothing to free.

// evictorState is one evictor's state in the region. The first evictor's is in the heapHeader.
type evictorState struct {
	lock, swapping lock.Mutex
	sweeping       virtmem.Superblock
	_              [region.LineSize - 12]byte
}

// reserveEvictors gives the Heap its evictors.
func (h *Heap) reserveEvictors() error {
	h.evictors = []*Eviction{{heap: h, swapping: &h.hdr.swapper.working, sweeping: &h.hdr.sweeping}}
	words := []*lock.Mutex{&h.hdr.evictionLock}
	if h.opts.Evictors > 1 {
		states, err := virtmem.Reserve[evictorState](h.storage, h.opts.Evictors-1)
		if err != nil {
			return err
		}
		for i := range states {
			h.evictors = append(h.evictors, &Eviction{heap: h, number: i + 1, swapping: &states[i].swapping, sweeping: &states[i].sweeping})
			words = append(words, &states[i].lock)
		}
	}
	h.evictionLocks = lock.NewSet(words, h.peers, holdtime.Eviction)
	return nil
}

// evictor returns the Eviction of a lock that has just been taken.
func (h *Heap) evictor(number int) *Eviction {
	e := h.evictors[number]
	e.batch.reset() // a call that was abandoned may have left one
	return e
}

// lockEvictorOrAbandon takes one eviction lock, which the caller must release with the Eviction's unlock.
func (h *Heap) lockEvictorOrAbandon() *Eviction { return h.evictor(h.evictionLocks.LockAnyOrAbandon()) }

func (e *Eviction) unlock() { e.heap.evictionLocks.Unlock(e.number) }

// lockAllOrAbandon takes all of the eviction locks, which the caller must release with unlockAll.
func (h *Heap) lockAllOrAbandon() *Eviction {
	h.evictionLocks.LockAllOrAbandon()
	return h.evictor(0)
}

func (h *Heap) unlockAll() { h.evictionLocks.UnlockAll() }

// AsEvictor runs fn under one of the eviction locks, which is what the swap Store's WriteThen needs.
// In a shared Storage, the wait for it can abandon the call.
func (h *Heap) AsEvictor(fn func()) {
	e := h.lockEvictorOrAbandon()
	defer e.unlock()
	fn()
}

// Exclusive runs fn under all of the eviction locks. Meanwhile the Heap neither calls the BlockOwner nor writes to the
// swap Store. In a shared Storage, the wait for them can abandon the call.
func (h *Heap) Exclusive(fn func() error) error {
	h.lockAllOrAbandon()
	defer h.unlockAll()
	return fn()
}
