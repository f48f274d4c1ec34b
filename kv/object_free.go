package kv

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/engine/keyhash"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// An object ends when its descriptor or any of its chunks leaves the index. That happens under one stripe, where the
// other parts cannot be touched. So the ending is noted first, and the object is freed after the stripe is unlocked: by the
// call that ended it if that is a write or an evictor, and otherwise by the maintainer.
//
// Freeing looks at the object as it then is. So it is safe to do twice, at once, or for an ending that never took effect.

// freeBatch is how many chunks are freed in one step.
const freeBatch = 64

// sharedObjectState is what all processes know of large objects. It is in the region.
type sharedObjectState struct {
	// inHand has the ID of each process that has a stream in flight, or an ending to see to. If that dies, a walk is due.
	inHand  [peers.Max]atomic.Uint64
	walkDue atomic.Bool
	any     atomic.Bool                 // there has been an object
	hasHad  [swap.MaxOwners]atomic.Bool // the kinds that may have any
	memory  atomic.Int64                // about what the descriptors and trackers take
	// losses counts the chunks that have been lost without their trackers being told first.
	losses  atomic.Uint32
	freeing lock.Mutex // held for each step of freeing. It comes after the eviction locks
}

// objectState is this process's part in large objects.
type objectState struct {
	shared  *sharedObjectState // nil in a region of version 1
	buffers *streamBuffers
	staging staging
	freeing *lock.LongMutex

	pending atomic.Bool // endings is not empty
	mu      sync.Mutex  // guards the rest. It may be taken under a stripe
	holds   int
	endings map[ending]uint64 // with the serial number of the latest time that each was noted
	serial  uint64
}

// ending says that an object may have ended.
type ending struct {
	kind      *Kind
	number    objectNumber
	lostChunk bool
	why       statID // it was lost
}

// reserveObjects readies the store for large objects, if its region allows them.
func (s *Store) reserveObjects() error {
	if !s.features.LargeObjects {
		return nil
	}
	shared, err := virtmem.Reserve[sharedObjectState](s.storage, 1)
	if err != nil {
		return err
	}
	s.objects.shared, s.objects.buffers = &shared[0], newStreamBuffers(s.opts.Memory)
	s.objects.freeing = lock.NewLongMutex(&shared[0].freeing, s.peers)
	s.pool.SetAside(s.setAsideForObjects)
	s.pool.HideTagsFrom(keyhash.FirstReservedTag)
	return nil
}

func (s *Store) mayHaveObjects(owner swap.Owner) bool {
	return s.objects.shared != nil && s.objects.shared.hasHad[owner].Load()
}

// holdObjects adds to the number of things that this process has in hand, or with -1 takes from it.
func (s *Store) holdObjects(change int) {
	s.objects.mu.Lock()
	defer s.objects.mu.Unlock()
	s.holdObjectsLocked(change)
}

func (s *Store) holdObjectsLocked(change int) {
	o, self := &s.objects, s.peers.Self()
	word := &o.shared.inHand[self.Slot()]
	if last := peers.ID(word.Load()); last != 0 && last != self { // a dead process had this slot
		o.shared.walkDue.Store(true)
	}
	o.holds += change
	if o.holds == 0 {
		self = 0
	}
	word.Store(uint64(self))
}

// noteEnding must come before the change to the index.
func (s *Store) noteEnding(e ending) {
	o := &s.objects
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.endings) == 0 {
		s.holdObjectsLocked(1)
		o.endings = map[ending]uint64{}
		o.pending.Store(true)
	}
	o.serial++
	o.endings[e] = o.serial
	s.maintainer.wake()
}

// numberAt returns the number of the object whose descriptor is at a place, or 0. Its stripe must be locked.
func (s *Store) numberAt(place index.Place) objectNumber {
	o, _ := s.objectAt(place, 0)
	return o.id.number()
}

// noteRemoval notes what follows from the removal of a slot, whose stripe is locked.
func (k *Kind) noteRemoval(place index.Place, why statID) {
	s := k.store
	switch {
	case s.hasTag(place, trackerTag):
		s.countObjectMemory(place, -1)
	case why == statNone || k.dropped():
	case s.isDescriptor(place):
		s.noteEnding(ending{kind: k, number: s.numberAt(place)})
	case !s.hasTag(place, chunkTag):
	case place.OnDisk(): // a slot does not say which object's it is
		s.objects.shared.losses.Add(1)
		s.objects.shared.walkDue.Store(true)
		s.maintainer.wake()
	default:
		if k.swaps {
			s.objects.shared.losses.Add(1)
		}
		id, _ := decodeChunkKey(s.entryAt(place.Ref()).key())
		s.noteEnding(ending{k, id.number(), true, why})
	}
}

// finishEnding frees an object if it has ended, and takes the ending off the list. No stripe may be locked.
func (s *Store) finishEnding(e ending) {
	o := &s.objects
	o.mu.Lock()
	serial := o.endings[e]
	o.mu.Unlock()

	if e.lostChunk {
		e.kind.doom(e.number, e.why)
	}
	e.kind.freeIfEnded(e.number)

	o.mu.Lock()
	defer o.mu.Unlock()
	if serial == 0 || o.endings[e] != serial { // it has been noted again, perhaps after the look that was just taken
		return
	}
	delete(o.endings, e)
	if len(o.endings) == 0 {
		o.pending.Store(false)
		s.holdObjectsLocked(-1)
	}
}

// endObject notes an ending, and finishes it.
func (s *Store) endObject(e ending) {
	s.noteEnding(e)
	s.finishEnding(e)
}

// freeReplacedObject ends a write or a delete. No stripe may be locked.
func (q *search) freeReplacedObject() {
	if q.replaced != 0 {
		q.kind.store.finishEnding(ending{kind: q.kind, number: q.replaced})
	}
}

// finishEndings finishes those that are listed.
func (s *Store) finishEndings() {
	o := &s.objects
	if !o.pending.Load() {
		return
	}
	var list []ending
	o.mu.Lock()
	for e := range o.endings {
		list = append(list, e)
	}
	o.mu.Unlock()
	for _, e := range list {
		s.finishEnding(e)
	}
}

// doom records that an object has lost a chunk.
func (k *Kind) doom(n objectNumber, why statID) {
	k.updateTracker(n, func(t *tracker) {
		if !t.doomed {
			t.why, t.doomed = why, true
		}
	})
}

// freeIfEnded frees an object that is doomed or has no descriptor, unless a living process is still writing it.
func (k *Kind) freeIfEnded(n objectNumber) {
	t, ok := k.trackerOf(n)
	if !ok {
		return
	}
	if t.doomed {
		k.dropDescriptor(t.keyHash, t.id, t.why)
	}
	// The writer is looked at first: once it has gone, a descriptor that is absent can never appear.
	if k.store.peers.Alive(t.writer) || k.hasDescriptor(t) {
		return
	}
	for more := true; more; {
		more = k.freeLastChunks(t.id)
	}
}

func (k *Kind) hasDescriptor(t tracker) bool {
	var c index.Cursor
	found := k.lockDescriptor(&c, t.keyHash, t.id)
	c.Unlock()
	return found
}

// dropDescriptor takes an object out of sight, and counts why, unless that has been done.
func (k *Kind) dropDescriptor(keyHash index.Hash, id objectID, why statID) {
	var c index.Cursor
	found := k.lockDescriptor(&c, keyHash, id)
	defer c.Unlock()
	if !found {
		return
	}
	if why == statDiskFull {
		o, _ := k.store.objectAt(c.Place(), keyHash)
		k.store.ghosts.note(diskTier, keyHash, k.owner, int(min(o.size, math.MaxInt32)))
	}
	k.dropEntry(&c, why)
}

// freeLastChunks frees a batch from the end of an object, or with the last batch its tracker. It reports whether there is more to do now.
func (k *Kind) freeLastChunks(id objectID) (more bool) {
	s := k.store
	s.objects.freeing.LockOrAbandon()
	defer s.objects.freeing.Unlock()
	s.peers.AbandonIfBroken()
	var from chunkNumber
	var before tracker
	k.updateTracker(id.number(), func(t *tracker) {
		if t.id == id {
			before, from = *t, t.chunks-min(t.chunks, freeBatch)
			t.intact = min(t.intact, from) // in case this step is cut short
		}
	})
	if before.id != id {
		return false
	}
	if all := k.dropChunks(before, from); !all {
		s.objects.shared.walkDue.Store(true) // which tries again
		return false
	}
	crash.ChunksFreed.Pass()
	var c index.Cursor
	left := k.lockTracker(&c, id.number())
	defer c.Unlock()
	if left == nil || left.id != id {
		return false
	}
	left.chunks = min(left.chunks, from)
	if from == 0 {
		k.dropEntry(&c, statNone)
	}
	return from > 0
}

// dropChunks drops an object's chunks from one on, and reports whether it could. If a chunk is sure to be there and only one
// slot has its hash, that slot is the chunk's. Otherwise it is deleted as a key is, which in a kept kind takes a read.
func (k *Kind) dropChunks(t tracker, from chunkNumber) (all bool) {
	for n := from; n < t.chunks; n++ {
		q, key := k.chunkSearch(t.id, n)
		_, found := q.lockCandidate(key[:])
		sure := n < t.intact && t.losses == k.store.objects.shared.losses.Load()
		if found && (!sure || q.hasAnotherCandidate()) {
			q.unlock()
			_, found = q.lockSlotByHash(key[:])
		}
		if found {
			k.dropEntry(&q.cursor, statNone)
		}
		q.unlock()
		if q.blocked != nil {
			return false
		}
	}
	return true
}

// evictChunk gives up the record of a chunk, if it is still live, and with it the whole object. No stripe may be locked.
func (k *Kind) evictChunk(hash index.Hash, loc swap.Loc, why statID) {
	var c index.Cursor
	held := k.lockRecord(&c, hash, loc)
	c.Unlock()
	if !held {
		return
	}
	k.store.endObject(ending{k, objectOfChunk(hash), true, why})
	k.updateTracker(objectOfChunk(hash), func(t *tracker) { t.intact = 0 })
	if held = k.lockRecord(&c, hash, loc); held { // it has a writer, which will free the rest, or no tracker
		k.dropEntry(&c, statNone)
	}
	c.Unlock()
}

// unlockAndEvict evicts the entry that c is on from a full index, and unlocks its stripe.
func (k *Kind) unlockAndEvict(c *index.Cursor) {
	s, place := k.store, c.Place()
	switch {
	case s.hasTag(place, trackerTag):
		s.noteEnding(ending{k, s.trackerAt(place).id.number(), true, statIndexFull})
		c.Unlock()
	case s.hasTag(place, chunkTag) && place.OnDisk():
		ticket, hash := s.disk.Ticket(place.Loc()), c.Hash()
		c.Unlock()
		k.evictUnknownChunk(hash, ticket)
	default:
		k.dropEntry(c, statIndexFull)
		c.Unlock()
	}
	s.finishEndings()
}

// evictUnknownChunk is evictChunk given only what a slot keeps of the hash. It reads the rest from the record.
func (k *Kind) evictUnknownChunk(kept index.Hash, ticket swap.Ticket) {
	q, r := k.search(kept), swap.Reader{Timed: true}
	head, err := k.openHead(&r, ticket, 0)
	if err == nil && head.role() == chunkRole {
		hash := k.store.slotHash(head)
		r.Close()
		k.evictChunk(hash, ticket.Loc, statIndexFull)
	}
	r.Close()
	if stillThere := q.lockTicket(ticket); stillThere {
		k.dropEntry(&q.cursor, statIndexFull)
	}
	q.unlock()
}
