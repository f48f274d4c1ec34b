package kv

import (
	"fmt"
	"math"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// This file is the steps of every write that stores a value. Set, CompareAndSwap, Replace, Add, Touch and GetOrLoad
// all come to setEntry. runSet lists the steps, and the functions after it are in the order in which it calls them.

const (
	// maxLockedCopy is the largest entry that is copied with its stripe locked. A larger one would hold up the
	// stripe's other users, so it is copied unlocked, at the price of a second search.
	maxLockedCopy = 8 << 10
	// maxPrefetch is the most that is prefetched of a block which may be overwritten.
	// The processor's own prefetcher takes over from there.
	maxPrefetch = 1 << 10
)

// pendingSet is what a write stores, and what it carries from one attempt to the next.
//
// It is apart from search because the compiler sees that a search's pointers reach the heap. A key or a value in the
// same struct would have to be allocated there too.
type pendingSet struct {
	key, value []byte
	expiry     swap.Time
	size       int // of the whole entry
	role       role

	block       blockstack.Ref // the new block, filled and pinned; 0 while there is none
	sweptInVain bool           // the last sweep for room in a kept kind found nothing
}

func (p *pendingSet) fillBlock(k *Kind) {
	e := k.store.entryAt(p.block)
	e.setKey(k.owner, p.key)
	e.setValue(p.value, p.expiry, p.role)
}

// place returns what a slot holds for the new block.
func (p *pendingSet) place() index.Place {
	return index.InRAM(p.block, hintFor(len(p.value), p.expiry != swap.Never, p.role))
}

// discardBlock frees the new block, if there is one. It is not active yet, so only its pin holds it.
func (p *pendingSet) discardBlock(s *Store) {
	if p.block != 0 {
		s.heap.Unpin(p.block)
		p.block = 0
	}
}

// setEntry makes value the key's if the terms hold, and notes in terms.done whether it did.
// It must run inside callWithRetry, since any of its waits can abandon the call.
func (k *Kind) setEntry(key, value []byte, expiry swap.Time, terms *writeTerms) error {
	q := k.search(k.store.hashAs(terms.role, key))
	p := pendingSet{key: key, value: value, expiry: expiry, size: headLen(len(key), expiry) + len(value), role: terms.role}
	if p.role == chunkRole && !k.opts.Kept { // or many objects' last chunks would share a superblock, and all be evicted with it
		p.size = max(p.size, chunkHeadLen+1<<minChunkLog2)
	}
	if k.overwrites {
		q.overwrite = min(p.size, maxPrefetch)
	}
	if !k.swaps && k.store.ghosts.any(ramTier) {
		k.store.ghosts.prefetch(q.hash, k.owner)
	}
	var v suspension
	err := q.runSet(&p, terms, &v)
	v.finish(&q, terms.done)
	if p.role == descriptorRole && terms.done {
		k.saveDescriptor(q.hash, expiry)
	}
	q.freeReplacedObject()
	return err
}

// runSet takes a write through its steps, all under one hold of the key's stripe. A step that has to wait unlocks
// the stripe first. Anything may then happen to the key, so the write starts again from step 1. Most writes need one pass.
func (q *search) runSet(p *pendingSet, terms *writeTerms, v *suspension) error {
	k, s := q.kind, q.kind.store
	for {
		// 1. Lock the stripe, find the key's present entry, and check the terms against it.
		old, found := terms.lockOldSlot(q, p.key)
		if err := q.obstacle(); err != nil || !terms.allowed(q, old) {
			q.unlock()
			p.discardBlock(s)
			return err
		}

		// 2. Make sure that no older record of the key could come back after a kill.
		mustWait := v.suspendOld(q, old)
		if mustWait {
			q.unlock()
			if err := s.awaitLiveMap(); err != nil {
				p.discardBlock(s)
				return err
			}
			continue
		}

		// 3. If the old block suits the new value, overwrite it, and that is all.
		if found && p.block == 0 && p.size <= maxLockedCopy && k.overwrites && p.role == plainRole {
			overwritten := q.overwriteInPlace(p.value, p.expiry, p.size, terms)
			if overwritten {
				q.unlock()
				return nil
			}
		}

		// 4. A new key needs a free slot in the index.
		if !found && q.cursor.Full() {
			p.discardBlock(s) // its pin could be what keeps the index from growing
			if err := q.unlockAndMakeSlot(); err != nil {
				return err
			}
			continue
		}

		// 5. Copy the entry into a new block, unless an earlier pass has.
		if p.block == 0 {
			stillLocked, err := q.allocAndFill(p, old)
			if err != nil {
				return err
			}
			if !stillLocked {
				continue
			}
		}

		// 6. A kept entry reserves its room. Another writer may have taken that since step 5.
		if k.opts.Kept {
			reserved := k.exchangeReservation(old, k.reservationFor(p.size, s.heap.AreaOf(p.block), p.role))
			if !reserved {
				q.unlock()
				p.discardBlock(s)
				continue
			}
		}

		// 7. Point the slot at the new block, and then do the upkeep that later writes would otherwise wait for.
		q.install(p, old, terms)
		q.unlockAndResize()
		s.storage.Prefault()
		s.heap.EvictAhead()
		return nil
	}
}

// overwriteInPlace replaces the value of the entry that q is on in its own block, and reports whether it could. The
// block must be writable and large enough. It must also be no more than about 25% too large, or a value that shrinks
// would keep its room.
func (q *search) overwriteInPlace(value []byte, expiry swap.Time, size int, terms *writeTerms) bool {
	s, old := q.kind.store, q.cursor.Place()
	if old.OnDisk() || s.isDescriptor(old) {
		return false
	}
	blockSize, ref, ok := s.blocks.Writable(old.Ref())
	if !ok || q.kind.blockLen(size) > blockSize || size+size/4+2*diskCopySize < blockSize {
		return false
	}
	e := s.entryAt(ref)
	if !ref.Is(blockstack.Dirty) {
		s.disk.FreeUnmarked(e.diskCopy())
		s.blocks.MarkDirty(ref)
	}
	s.watches.written(q.hash, q.kind.owner)
	q.cursor.Begin()
	e.setVersion(terms.version(q))
	e.setValue(value, expiry, plainRole)
	// The block keeps its age, so only heat stops the new value from being the next to go.
	q.cursor.Commit(s.placeOf(ref).WithHeat(max(old.Heat(), 1)))
	s.heap.NoteExpiry(ref, expiry)
	terms.done = true
	q.kind.count(statSets)
	return true
}

// unlockAndMakeSlot works towards a free slot in q's full tablet. It tries growing the tablet, then shrinking others,
// then dropping expired entries, and last evicting one. It returns with the stripe unlocked, and the caller must look
// again.
func (q *search) unlockAndMakeSlot() error {
	k, s := q.kind, q.kind.store
	grow := q.cursor.WantsResize()
	q.unlock()
	progress := false
	if grow {
		progress = k.index.Resize(q.hash, true)
	}
	if !progress {
		progress = s.pool.Trim()
	}
	if !progress && (k.opts.Kept || s.heap.MayExpire()) { // a cache can do without being sure, and is spared the locks
		progress = s.heap.Expire()
	}
	if progress {
		return nil
	}
	s.peers.PollOrAbandon()
	q.lock()
	// Another caller may have made room meanwhile.
	hasRoom, canNowGrow := !q.cursor.Full(), !grow && q.cursor.WantsResize()
	switch {
	case k.dropped() || hasRoom || canNowGrow:
		q.unlock()
		return nil
	case k.opts.Kept:
		q.unlock()
		return fmt.Errorf("swapcache: kind %.100q: %w: the index has all the memory that it may; delete some keys, or raise Memory", k.name, ErrFull)
	}
	q.cursor.MoveToWorst(s.dispensability)
	k.unlockAndEvict(&q.cursor)
	return nil
}

// dispensability ranks the entries of a full index. Swapped ones go before those in RAM, and the older first. Every slot
// costs the same, so a record's age is divided by the square root of its size, and halved if it has been read,
// or takes a whole large object with it.
// Neither outranks age for good, or entries that are finished with would hold the index against all that come later.
func (s *Store) dispensability(place index.Place) float64 {
	if s.hasTag(place, trackerTag) {
		return math.Inf(-1)
	}
	if !place.OnDisk() {
		return -float64(place.Heat())
	}
	age := (float64(s.disk.Age(place.Loc())) + 0.5) / math.Sqrt(float64(place.Loc().Footprint()))
	if place.Heat() > 0 || s.hasTag(place, chunkTag) {
		return age / 2
	}
	return age
}

// allocAndFill tries to give p a filled block. The stripe is locked on entry. It stays locked if the entry is small
// and a block is free. Otherwise allocAndFill unlocks it to wait for memory, which is where a slow disk holds writers back.
func (q *search) allocAndFill(p *pendingSet, old index.Place) (stillLocked bool, err error) {
	k, s := q.kind, q.kind.store
	area, ok := q.areaFor(p.size, p.role, old)
	if !ok {
		q.unlock()
		return false, k.sweepForKeptRoom(p)
	}
	if p.size <= maxLockedCopy {
		p.block, stillLocked = s.heap.TryAlloc(k.blockLen(p.size), area)
	}
	if !stillLocked {
		q.unlock()
		p.block, err = s.heap.Alloc(k.blockLen(p.size), area)
		if err != nil {
			return false, err
		}
	}
	// The block after this one is likely to be the next of its size, and unlikely to be in the processor's cache.
	s.mem.Prefetch(p.block.Offset()+region.Offset(p.size), min(p.size+region.LineSize, maxPrefetch))
	p.fillBlock(k)
	return stillLocked, nil
}

// sweepForKeptRoom drops expired entries for a write to a kept kind that is full. It returns nil if the write should
// try again, and ErrFull after two sweeps in a row have found nothing. One is not enough, because another caller's
// sweep may just have made the room.
func (k *Kind) sweepForKeptRoom(p *pendingSet) error {
	k.store.peers.PollOrAbandon()
	swept := k.store.heap.Expire()
	if !swept && p.sweptInVain {
		return k.errFull(p.size)
	}
	p.sweptInVain = !swept
	return nil
}

// areaFor returns the area of the heap for a new block, which replaces old if that is not 0. It returns false if a kept
// kind has no room.
func (q *search) areaFor(size int, r role, old index.Place) (memalloc.Area, bool) {
	switch k := q.kind; {
	case k.opts.Kept:
		return k.keptArea(size, r, old)
	case r.staysInRAM():
		return memalloc.Kept, true
	case old == 0 && (!k.swaps || k.store.opts.WriteBudget > 0) && k.store.ghosts.recall(ramTier, q.hash, k.owner):
		return memalloc.Main, true // it was evicted too soon last time
	}
	return memalloc.Probation, true
}

// install makes a filled block the key's, and frees old if that is not 0. The write takes effect at the store to the
// slot.
func (q *search) install(p *pendingSet, old index.Place, terms *writeTerms) {
	s, ref := q.kind.store, p.block
	s.entryAt(ref).setVersion(terms.version(q))
	s.blocks.Activate(ref | blockstack.Dirty)
	s.heap.NoteExpiry(ref, p.expiry)
	s.watches.written(q.hash, q.kind.owner)
	crash.EntryFilled.Pass()
	terms.done = true
	if p.role <= descriptorRole { // the others are hidden
		q.kind.count(statSets)
	} else if p.role == trackerRole {
		s.countObjectMemory(p.place(), 1)
	}
	if old == 0 {
		q.cursor.Insert(p.place())
		return
	}
	if s.isDescriptor(old) {
		q.replaced = s.numberAt(old)
		q.kind.noteRemoval(old, statSets)
	}
	q.cursor.Set(p.place().WithHeat(old.Heat()))
	s.freeEntry(old)
}

// unlockAndResize unlocks the stripe, and then grows or shrinks the tablet if that is due and takes no waiting for the
// resize lock.
func (q *search) unlockAndResize() {
	resize := q.cursor.WantsResize()
	q.unlock()
	if resize {
		q.kind.index.Resize(q.hash, false)
	}
}
