package kv

import (
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// This file is kv's side of reclaiming disk space. The swap store chooses which segment to empty, but only kv knows
// which records are still wanted, so the store calls back through swap.RecordIndex. It does so under one of the
// heap's eviction locks, mostly from step 4 in block_owner.go. Every call is from swap to kv:
//
//	Label   when a kind's file is made, for its header.
//	Holds   for each record that a scan of a segment reads, to learn whether it is live.
//	        For one that it finds in a summary instead, Prefetch and then HoldsHash.
//	Move    after compaction has copied a live record to another segment.
//	Shed    when compaction is not enough, to give up the records of entries that are in RAM too.
//	InDemand for the chunks of large objects, whose heat is their object's.
//	Cool    as the last resort, for each live record of the segment that is given up. One that has been read is moved.
//	Reject  for the others, if the segment was on probation.
//	Evict   for them otherwise.
//	Lose    for records that cannot be read. With a match that accepts none, it also serves as a walk over them all.
//
// They call back into swap only to mark, release or free a record, or to count a failure.
//
// A record is live if a slot leads to it, or if it is the disk copy of a clean block. No stripe stays locked between
// two calls, so each looks the record up again, and a write of the key in between wins.

// recordIndex is the Store in its role as the swap store's [swap.HeatIndex].
type recordIndex struct{ *Store }

var _ swap.HeatIndex = recordIndex{}

// Label returns the kind's name, which its file keeps for the next Open.
func (x recordIndex) Label(owner swap.Owner) []byte { return x.nameOf(&x.rows[owner]) }

// Holds reports whether a record is live, and drops its entry if that has expired. It also returns the key's hash,
// which the swap store passes back to Move or Evict.
func (x recordIndex) Holds(owner swap.Owner, loc swap.Loc, head []byte) (uint64, swap.Time, bool) {
	hash, expiry := uint64(x.recordHash(head)), rawEntry(head).expiry()
	return hash, expiry, x.HoldsHash(owner, hash, loc, expiry)
}

// HoldsHash is Holds for a record that a summary describes.
func (x recordIndex) HoldsHash(owner swap.Owner, hash uint64, loc swap.Loc, expiry swap.Time) bool {
	var c index.Cursor
	k := x.kindOf(owner)
	held := k.lockRecord(&c, index.Hash(hash), loc)
	dropped := held && k.dropIfExpired(&c, expiry)
	c.Unlock()
	if dropped {
		x.finishEndings()
	}
	return held && !dropped
}

// HasParts reports whether a kind may have large objects.
func (x recordIndex) HasParts(owner swap.Owner) bool { return x.mayHaveObjects(owner) }

// InDemand reports whether a record is a chunk of an object that has been used at or after a turn.
func (x recordIndex) InDemand(owner swap.Owner, hash uint64, since swap.Turn) bool {
	if !x.hashHasTag(index.Hash(hash), chunkTag) {
		return false
	}
	t, ok := x.kindOf(owner).trackerOf(objectOfChunk(index.Hash(hash)))
	return ok && !t.doomed && t.used >= since
}

// Prefetch starts loading the parts of the index, and of the ghost table, that the calls about a record will touch.
func (x recordIndex) Prefetch(owner swap.Owner, hash uint64) {
	x.kindOf(owner).index.Prefetch(index.Hash(hash))
	x.ghosts.prefetch(index.Hash(hash), owner)
}

// Move points an entry at the copy of its record, and frees the original. If the entry has gone, it releases the copy.
func (x recordIndex) Move(owner swap.Owner, hash uint64, from, to swap.Loc) {
	var c index.Cursor
	held := x.kindOf(owner).lockRecord(&c, index.Hash(hash), from)
	defer c.Unlock()
	switch {
	case !held:
		x.disk.FreeUnmarked(to)
		return
	case c.Place().OnDisk():
		c.Set(index.OnDisk(to).WithHeat(c.Place().Heat()))
	default:
		x.entryAt(c.Place().Ref()).setDiskCopy(to)
	}
	x.disk.Mark(to)
	crash.RecordDoubled.Pass()
	// Free only queues the clearing of the original's bit. That is enough: a write of the key
	// waits for the copy's bit to be cleared, and no batch takes that change without this one.
	x.disk.Free(from)
}

// Shed gives up the disk copies of a kind's clean blocks, which become dirty. No entry is lost.
func (x recordIndex) Shed(owner swap.Owner) {
	k := x.kindOf(owner)
	for c := range k.index.All {
		k.shed(c)
	}
}

// shed gives up the disk copy of the entry that c is on, if it is in RAM and has one, and is no part of a large object.
func (k *Kind) shed(c *index.Cursor) {
	if loc, ok := k.store.recordOf(c.Place()); ok && !c.Place().OnDisk() && k.store.entryAt(c.Place().Ref()).role() == plainRole {
		k.detachRecord(c, loc, statDiskFull)
	}
}

// Cool reports whether a swapped entry has heat, and lowers it. An entry that is in RAM has no need of its record,
// unless that is to bring it back after a power cut, or it is a descriptor.
func (x recordIndex) Cool(owner swap.Owner, hash uint64, loc swap.Loc) bool {
	if x.hashHasTag(index.Hash(hash), chunkTag) {
		return false
	}
	var c index.Cursor
	held := x.kindOf(owner).lockRecord(&c, index.Hash(hash), loc)
	defer c.Unlock()
	if held && !c.Place().OnDisk() && (x.opts.Durable || x.isDescriptor(c.Place())) {
		return true
	}
	hot := held && c.Place().OnDisk() && c.Place().Heat() > 0
	if hot {
		c.SetHeat(c.Place().Heat() - 1)
	}
	return hot
}

// Reject is Evict, and leaves a ghost.
func (x recordIndex) Reject(owner swap.Owner, hash uint64, loc swap.Loc) {
	x.Evict(owner, hash, loc)
	if !x.hashHasTag(index.Hash(hash), chunkTag) { // its object has left one
		x.ghosts.note(diskTier, index.Hash(hash), owner, int(loc.Footprint()))
	}
}

// Evict gives up a record to make room on disk, if it is still live.
func (x recordIndex) Evict(owner swap.Owner, hash uint64, loc swap.Loc) {
	if x.hashHasTag(index.Hash(hash), chunkTag) {
		x.kindOf(owner).evictChunk(index.Hash(hash), loc, statDiskFull)
		return
	}
	var c index.Cursor
	held := x.kindOf(owner).lockRecord(&c, index.Hash(hash), loc)
	if held {
		x.kindOf(owner).detachRecord(&c, loc, statDiskFull)
	}
	c.Unlock()
}

// Lose gives up each of a kind's records that match accepts, and counts it as a failed checksum, whatever the cause.
func (x recordIndex) Lose(owner swap.Owner, match func(swap.Loc) bool) {
	for c := range x.kindOf(owner).index.All {
		if loc, ok := x.recordOf(c.Place()); ok && match(loc) {
			x.disk.Failed(swap.ErrChecksum)
			x.kindOf(owner).detachRecord(c, loc, statLostToFault)
		}
	}
}

// lockRecord locks a hash's stripe, moves c to the slot whose entry has the record at loc, and reports whether there is
// one. The caller must unlock c either way.
func (k *Kind) lockRecord(c *index.Cursor, hash index.Hash, loc swap.Loc) bool {
	if k.store.hashHasTag(hash, savedDescriptorTag) {
		if found := k.lockRecordUnder(c, descriptorSlotHash(hash), loc); found {
			return true
		}
		c.Unlock() // during Open, its slot has the saved hash
	}
	return k.lockRecordUnder(c, hash, loc)
}

func (k *Kind) lockRecordUnder(c *index.Cursor, hash index.Hash, loc swap.Loc) bool {
	c.Lock(k.index, hash)
	for place, ok := c.Next(); ok; place, ok = c.Next() {
		if diskCopy, ok := k.store.recordOf(place); ok && diskCopy == loc {
			return true
		}
	}
	return false
}

// detachRecord makes the entry that c is on do without its record, and frees that. An entry that is in RAM
// too lives on as a dirty block. Any other leaves the index, and is counted under why.
func (k *Kind) detachRecord(c *index.Cursor, loc swap.Loc, why statID) {
	s := k.store
	s.invalidate(c, loc)
	if place := c.Place(); place.OnDisk() {
		k.removeSlot(c, why)
	} else {
		k.changingRecord(c, func() { s.blocks.MarkDirty(place.Ref()) })
	}
	s.disk.FreeUnmarked(loc)
}
