package kv

import (
	"encoding/binary"
	"math/bits"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/engine/keyhash"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// A large object is a value that SetFrom has stored as several entries of its kind:
//
//	descriptor  is under the user's key, and has the version, the expiry, the size and the object's ID
//	chunk       is under the ID and its own number, and has an equal part of the value
//	tracker     is under the ID, leads back to the descriptor, and counts the chunks
//
// Chunks and trackers are hidden: their hashes end in tags that no key's does, and Len leaves them out. Chunks never
// change, and an ID is never used again, so a reader needs no more than the ID to keep to one version.
//
// The descriptor and the tracker never leave RAM. So whatever removes one part of an object can find the rest without a read.
// The descriptor has a disk copy, from which Open makes both again. The tracker comes first and goes last.
//
//	object_write.go    SetFrom
//	object_source.go   the stream that it reads
//	object_read.go     reading a range of chunks
//	object_free.go     what follows the loss of a descriptor or of a chunk
//	object_memory.go   the RAM that descriptors and trackers take
//	object_collect.go  what a dead process or a fault has left
//	object_restore.go  putting objects together at Open

// The tags of hidden entries.
const (
	// savedDescriptorTag marks a descriptor in summaries and saved indexes. A slot has it only during Open.
	savedDescriptorTag = keyhash.FirstReservedTag + iota
	trackerTag
	chunkTag
)

const (
	minChunkLog2 = 14 // a range reads at most two partly wanted chunks of 16 KiB, and the index takes 0.1% of the object
	maxChunkLog2 = 20
	maxChunks    = 1 << 24

	chunkKeyLen   = 12
	chunkHeadLen  = headerSize + chunkKeyLen
	descriptorLen = 17
	trackerKeyLen = 4
	trackerLen    = 56
)

// objectID is random. Its top half is the objectNumber.
type objectID uint64

// objectNumber tells an object from the others that its kind has now. It is odd, since an index keeps no hash of zeros.
type objectNumber uint32

// chunkNumber counts an object's chunks from zero.
type chunkNumber uint32

func (id objectID) number() objectNumber { return objectNumber(id >> 32) }

// object is what a descriptor says, and where to find that.
type object struct {
	id        objectID
	size      int64
	chunkLog2 uint8
	keyHash   index.Hash
}

func (o object) chunkSize() int                 { return 1 << o.chunkLog2 }
func (o object) chunkAt(off int64) chunkNumber  { return chunkNumber(off >> o.chunkLog2) }
func (o object) chunkStart(n chunkNumber) int64 { return int64(n) << o.chunkLog2 }
func (o object) chunks() chunkNumber            { return o.chunkAt(o.size + int64(o.chunkSize()) - 1) }
func (o object) chunkLen(n chunkNumber) int {
	return int(min(int64(o.chunkSize()), o.size-o.chunkStart(n)))
}

// descriptor returns the value of the object's descriptor.
func (o object) descriptor() []byte {
	le := binary.LittleEndian
	return append(le.AppendUint64(le.AppendUint64(make([]byte, 0, descriptorLen), uint64(o.id)), uint64(o.size)), o.chunkLog2)
}

func decodeDescriptor(value []byte, keyHash index.Hash) object {
	le := binary.LittleEndian
	return object{objectID(le.Uint64(value)), int64(le.Uint64(value[8:])), value[16], keyHash}
}

// valid reports whether SetFrom could have made an object that was read from disk.
func (o object) valid() bool {
	return o.chunkLog2 >= minChunkLog2 && o.chunkLog2 <= maxChunkLog2 && o.size > 0 && o.size <= o.chunkStart(maxChunks) && o.id.number()%2 == 1
}

// objectAt returns the object whose descriptor is at a place, if there is one. Its stripe must be locked.
func (s *Store) objectAt(place index.Place, keyHash index.Hash) (object, bool) {
	if !s.isDescriptor(place) {
		return object{}, false
	}
	return decodeDescriptor(s.entryAt(place.Ref()).value(), keyHash), true
}

func (s *Store) isDescriptor(place index.Place) bool {
	return !place.OnDisk() && hint(place.Hint()).valueLen() == longValue && s.entryAt(place.Ref()).role() == descriptorRole
}

// hasTag reports whether a slot is a hidden one with that tag.
func (s *Store) hasTag(place index.Place, tag uint8) bool {
	return place.Tag() == tag && s.features.LargeObjects
}

// hashHasTag is hasTag for a hash.
func (s *Store) hashHasTag(hash index.Hash, tag uint8) bool {
	return uint8(hash) == tag && s.features.LargeObjects
}

func (id objectID) chunkKey(n chunkNumber) (key [chunkKeyLen]byte) {
	binary.LittleEndian.PutUint64(key[:], uint64(id))
	binary.LittleEndian.PutUint32(key[8:], uint32(n))
	return key
}

func decodeChunkKey(key []byte) (objectID, chunkNumber) {
	return objectID(binary.LittleEndian.Uint64(key)), chunkNumber(binary.LittleEndian.Uint32(key[8:]))
}

// chunkStride spreads an object's chunks over the index. It is 2^32 divided by the golden ratio, as in Fibonacci hashing.
const chunkStride = 0x9e3779b9

// chunkHash returns the hash of a chunk. Its object can be worked out from it, so a segment's summary is enough to evict by.
//
//	bits 0-7    chunkTag
//	bits 8-31   the chunk's number, scrambled
//	bits 32-63  the object's number, plus a multiple of that
func (id objectID) chunkHash(n chunkNumber) index.Hash {
	scrambled := uint32(n) * chunkStride % maxChunks
	return index.Hash(uint32(id.number())+scrambled*chunkStride)<<32 | index.Hash(scrambled)<<8 | chunkTag
}

func objectOfChunk(hash index.Hash) objectNumber {
	return objectNumber(uint32(hash>>32) - uint32(hash)>>8*chunkStride)
}

func (n objectNumber) trackerKey() []byte      { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }
func (n objectNumber) trackerHash() index.Hash { return index.Hash(n)<<32 | trackerTag }

// hashAs returns the hash under which the index has an entry with that role and key.
func (s *Store) hashAs(r role, key []byte) index.Hash {
	switch r {
	case chunkRole:
		id, n := decodeChunkKey(key)
		return id.chunkHash(n)
	case trackerRole:
		return objectNumber(binary.LittleEndian.Uint32(key)).trackerHash()
	}
	return s.hash(key)
}

// slotHash is hashAs for an entry.
func (s *Store) slotHash(e rawEntry) index.Hash { return s.hashAs(e.role(), e.key()) }

// recordHash returns the hash that the disk keeps for an entry. A descriptor's says that it is one: the key's own tag
// makes way, and takes the place of bits that only the slots of swapped entries keep.
func (s *Store) recordHash(e rawEntry) index.Hash {
	hash := s.slotHash(e)
	if e.role() == descriptorRole {
		return hash&^0xffff | hash&0xff<<8 | savedDescriptorTag
	}
	return hash
}

// descriptorSlotHash undoes that, as far as it takes to find the slot.
func descriptorSlotHash(saved index.Hash) index.Hash { return saved&^0xff | saved>>8&0xff }

// tracker is the value of a tracker. It changes in place, under its stripe.
type tracker struct {
	id      objectID
	keyHash index.Hash
	writer  peers.ID  // the process whose SetFrom has yet to end, or 0. No one else frees the object while that lives
	written swap.Turn // when its SetFrom began
	used    swap.Turn // when it was last read, or while it has a writer, added to
	chunks  chunkNumber
	// The first intact chunks are all there, as long as the store's count of stray losses is still losses.
	intact chunkNumber
	losses uint32
	keyLen uint16
	why    statID // what it lost a chunk to
	doomed bool   // it has lost a chunk
}

func (s *Store) trackerAt(place index.Place) *tracker {
	return region.At[tracker](s.mem, place.Ref().Offset()+headerSize+trackerKeyLen)
}

// lockTracker locks a tracker's stripe, and moves c to it. It returns nil if there is none. The caller must unlock c either way.
func (k *Kind) lockTracker(c *index.Cursor, n objectNumber) *tracker {
	c.Lock(k.index, n.trackerHash())
	for place, ok := c.Next(); ok; place, ok = c.Next() {
		if t := k.store.trackerAt(place); t.id.number() == n {
			return t
		}
	}
	return nil
}

// updateTracker calls change, if that is not nil, on an object's tracker, and returns a copy of the result.
func (k *Kind) updateTracker(n objectNumber, change func(*tracker)) (tracker, bool) {
	var c index.Cursor
	t := k.lockTracker(&c, n)
	defer c.Unlock()
	if t == nil {
		return tracker{}, false
	}
	if change != nil {
		change(t)
	}
	return *t, true
}

func (k *Kind) trackerOf(n objectNumber) (tracker, bool) { return k.updateTracker(n, nil) }

// encodeTracker returns a tracker's value, and notes that the kind has one.
func (k *Kind) encodeTracker(t tracker) []byte {
	k.store.objects.shared.hasHad[k.owner].Store(true)
	value := make(region.Mem, trackerLen)
	*region.At[tracker](value, 0) = t
	return value
}

// lockDescriptor is lockTracker for an object's descriptor. It reports whether there is one.
func (k *Kind) lockDescriptor(c *index.Cursor, keyHash index.Hash, id objectID) bool {
	c.Lock(k.index, keyHash)
	for place, ok := c.Next(); ok; place, ok = c.Next() {
		if o, ok := k.store.objectAt(place, keyHash); ok && o.id == id {
			return true
		}
	}
	return false
}

type chunkVisitor func(index.Place) memalloc.Heat

func settingHeat(heat memalloc.Heat) chunkVisitor {
	return func(index.Place) memalloc.Heat { return heat }
}

// eachChunkSlot returns how many slots may be a chunk's, without reading the disk. Unless visit is nil, it
// calls that on each, with its stripe locked, and gives the slot the heat that it returns.
func (k *Kind) eachChunkSlot(id objectID, n chunkNumber, visit chunkVisitor) (slots int) {
	var c index.Cursor
	key := id.chunkKey(n)
	c.Lock(k.index, id.chunkHash(n))
	defer c.Unlock()
	for place, ok := c.Next(); ok; place, ok = c.Next() {
		if place.OnDisk() && c.Matches() || !place.OnDisk() && string(k.store.entryAt(place.Ref()).key()) == string(key[:]) {
			slots++
			if visit != nil {
				c.SetHeat(visit(place))
			}
		}
	}
	return slots
}

// visitChunks is eachChunkSlot for an object's first chunks. It stops and returns false at one that has no slot.
func (k *Kind) visitChunks(id objectID, chunks chunkNumber, visit chunkVisitor) (complete bool) {
	for n := range chunks {
		k.store.peers.AbandonIfBroken()
		if slots := k.eachChunkSlot(id, n, visit); slots == 0 {
			return false
		}
	}
	return true
}

// objectPlan is how a kind stores a stream.
type objectPlan struct {
	limit     int64
	threshold int // a shorter value is a plain entry
	chunkLog2 uint8
	perWrite  int // how many chunks go to the disk together. With their summary and padding, they fill the log's buffer
}

// planObjects suits the sizes to the memory that each byte of the kind's disk has. A disk that is full of chunks
// then takes at most a quarter of the memory to index, and one that is full of the smallest objects about as much again.
func (k *Kind) planObjects() objectPlan {
	s := k.store
	maxValue, memory, disk := s.maxValue.Load(), s.storage.Info().Size, int64(0)
	if !s.features.LargeObjects || k.inPlace {
		return objectPlan{limit: maxValue, threshold: int(maxValue) + 1}
	}
	limit := maxValue
	if k.swaps {
		disk = s.opts.Disk
		if k.opts.DiskQuota > 0 {
			disk = min(disk, k.opts.DiskQuota)
		}
		limit = disk / 4
	}
	const slotSize, smallObjectCost = 16, 256
	largest := min(bits.Len64(uint64(memory/16))-1, maxChunkLog2)
	ceilLog2 := func(n int64) int { return min(bits.Len64(uint64(max(n, 1)-1)), largest) }
	chunkLog2 := max(ceilLog2(disk/memory*4*slotSize), ceilLog2(limit/maxChunks), minChunkLog2)
	thresholdLog2 := max(ceilLog2(disk/memory*4*smallObjectCost), min(chunkLog2+2, largest))
	plan := objectPlan{limit: min(limit, maxChunks<<chunkLog2), threshold: 1 << thresholdLog2, chunkLog2: uint8(chunkLog2)}
	if k.swaps {
		size := max(s.disk.BatchSizeOf(k.owner), int(min(disk/32, streamPayload))) // a smaller one would be much of it padding
		plan.perWrite = (size - region.PageSize) / int(swap.Footprint(chunkHeadLen+1<<chunkLog2))
	}
	return plan
}
