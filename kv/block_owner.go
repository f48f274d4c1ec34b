package kv

import (
	"errors"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// This file is kv's side of a swap-out. The heap chooses which blocks leave RAM, but only kv knows which key each
// belongs to, so the heap calls back through memalloc.BlockOwner. It holds an eviction lock throughout.
// Several swap-outs can be under way at once, each with victims of its own.
//
//	1. memalloc -> kv        Prefetch, for each block of the superblock that is being emptied.
//	2. memalloc -> kv        Evacuate locks the block's stripe and finds its slot.
//	3. kv -> memalloc        Eviction.Decide gives the block's fate. Evacuate carries out any fate but Write, and unlocks.
//	4. memalloc -> swap      Store.WriteThen appends a batch of the Write blocks. No stripe is locked, and they stay readable.
//	   swap -> kv            If the disk is short of room, it first calls the methods in record_index.go.
//	5. memalloc -> kv        Swapped locks the stripe again, points the slot at the record, and frees the block.
//
// A write or a delete of the key between steps 3 and 5 wins: Swapped finds no slot for the block, and frees the record.
// The write cannot have overwritten the block in place, since its superblock is sealed.
//
// Expire is not part of a swap-out. The heap calls it as it sweeps a superblock for expired entries.

// blockOwner is the Store in its role as the heap's [memalloc.BlockOwner].
type blockOwner struct{ *Store }

// Prefetch starts loading the parts of the index, and of the ghost table, that the next call about the block will
// touch.
func (o blockOwner) Prefetch(ref blockstack.Ref) {
	e := o.entryAt(ref)
	k, hash := o.kindOf(e.owner()), o.slotHash(e)
	k.index.Prefetch(hash)
	if !k.swaps || o.ghosts.any(diskTier) {
		o.ghosts.prefetch(hash, e.owner())
	}
}

// Evacuate asks the heap what is to become of a block, and does it, all with the block's stripe locked.
func (o blockOwner) Evacuate(ref blockstack.Ref, eviction *memalloc.Eviction) {
	o.evacuate(ref, eviction)
	o.finishEndings()
}

func (o blockOwner) evacuate(ref blockstack.Ref, eviction *memalloc.Eviction) {
	var c index.Cursor
	k, hash, ok := o.lockBlock(&c, ref)
	defer c.Unlock()
	e := o.entryAt(ref)
	if !ok {
		return
	}
	dropped := k.dropIfExpired(&c, e.expiry())
	if dropped {
		return
	}
	record := swap.Record{Data: e[:e.len()], HeadLen: e.headLen(), Expiry: e.expiry(), Hash: uint64(hash)}
	record.Hot = k.swaps && o.ghosts.has(diskTier, hash, k.owner) // the disk evicted it too soon last time
	v := eviction.Decide(ref, c.Place().Heat(), k.owner, record, k.swaps)
	switch v.Fate {
	case memalloc.Stay:
		c.SetHeat(v.Heat)
	case memalloc.Move:
		c.Set(o.placeOf(v.To).WithHeat(v.Heat))
		o.heap.Free(ref)
	case memalloc.Clean: // the disk has it already
		place := index.OnDisk(e.diskCopy()).WithHeat(c.Place().Heat())
		if v.From == memalloc.Main || o.ghosts.has(ramTier, hash, k.owner) { // it has been read since it was written
			place = place.WithHeat(max(place.Heat(), 1))
		}
		c.Set(place)
		o.heap.Free(ref)
	case memalloc.Evict, memalloc.Unwritten:
		if v.From == memalloc.Probation {
			o.ghosts.note(ramTier, hash, e.owner(), e.len())
		}
		if v.Fate == memalloc.Evict {
			k.dropEntry(&c, statMemoryFull)
		} else {
			k.dropEntry(&c, statOverBudget)
		}
	case memalloc.Write: // the heap has queued the block, and will call Swapped
		if record.Hot {
			o.ghosts.recall(diskTier, hash, k.owner)
		}
	}
}

// Swapped finishes the swap-out of a block, which is now on disk at loc unless err says why not.
func (o blockOwner) Swapped(ref blockstack.Ref, loc swap.Loc, err error) {
	var c index.Cursor
	k, _, ok := o.lockBlock(&c, ref)
	defer c.Unlock()
	switch {
	case ok && err == nil:
		k.changingRecord(&c, func() { c.Set(index.OnDisk(loc)) })
		o.heap.Free(ref)
		o.disk.Mark(loc) // last, so that no death leaves a record marked that no slot leads to
	case ok && k.opts.Kept: // the write failed, and a kept entry stays in RAM
	case ok && errors.Is(err, swap.ErrNoRoom):
		k.dropEntry(&c, statDiskFull)
	case ok:
		k.dropEntry(&c, statLostToFault)
	case err == nil: // the key was written or dropped during the write
		o.disk.FreeUnmarked(loc)
	}
}

// Expire drops the block's entry if it has expired. If the entry stays, Expire returns its expiry.
func (o blockOwner) Expire(ref blockstack.Ref) swap.Time {
	expiry := o.expire(ref)
	o.finishEndings()
	return expiry
}

func (o blockOwner) expire(ref blockstack.Ref) swap.Time {
	var c index.Cursor
	k, _, ok := o.lockBlock(&c, ref)
	defer c.Unlock()
	if !ok {
		return swap.Never
	}
	dropped := k.dropIfExpired(&c, o.entryAt(ref).expiry())
	if dropped {
		return swap.Never
	}
	return o.entryAt(ref).expiry()
}

// lockBlock locks the stripe of a block's key, moves c to the slot that leads to the block, and reports whether there
// is one. The caller must unlock c either way.
func (o blockOwner) lockBlock(c *index.Cursor, ref blockstack.Ref) (*Kind, index.Hash, bool) {
	e := o.entryAt(ref)
	k, hash := o.kindOf(e.owner()), o.slotHash(e)
	c.Lock(k.index, hash)
	for place, ok := c.Next(); ok; place, ok = c.Next() {
		if !place.OnDisk() && place.Ref().Offset() == ref.Offset() {
			return k, hash, true
		}
	}
	if o.leaks != nil { // a block with no slot has just been freed, unless a dead process has left it active
		o.heap.Free(ref)
	}
	return k, hash, false
}
