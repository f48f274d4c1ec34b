package kv

import (
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
)

// Descriptors and trackers never leave RAM, so they compete with the index for the part of it that may be taken for good.
// They may have a quarter of the memory, beyond which a new object evicts others. Below that, a cache's index gives way
// to them, a page at a time. Both count as evictions from a full index.

const (
	// objectShare is the inverse of that share of the memory.
	objectShare = 4
	// maxObjectTries bounds how often a write that lacks memory makes some, since that may be in blocks of another size.
	maxObjectTries = 8
)

// setAsideForObjects returns how many superblocks the index has to leave: those of the Kept area, and two for it to grow into.
func (s *Store) setAsideForObjects() int {
	if !s.objects.shared.any.Load() {
		return 0
	}
	return s.heap.KeptLen() + 2
}

// objectCost returns the memory that an object's descriptor and tracker take.
func (s *Store) objectCost(keyLen int) int64 {
	return s.heap.Cost(headLen(keyLen, 0)+descriptorLen+diskCopySize) + s.heap.Cost(headerSize+trackerKeyLen+trackerLen+diskCopySize)
}

// countObjectMemory adds what an object takes to the total, given its tracker, or with a sign of -1 takes it off.
// A death can leave that out by one object, which only moves the limit by as much.
func (s *Store) countObjectMemory(tracker index.Place, sign int64) {
	s.objects.shared.memory.Add(sign * s.objectCost(int(s.trackerAt(tracker).keyLen)))
}

// withObjectMemory makes room for a descriptor or a tracker, and runs the write that stores it.
// keyLen is 0 unless that is the descriptor of a new object.
func (k *Kind) withObjectMemory(keyLen int, write func() error) error {
	s, size := k.store, k.store.objectCost(keyLen)
	s.objects.shared.any.Store(true)
	if s.objects.shared.memory.Load() > s.storage.Info().Size/objectShare && keyLen > 0 {
		s.evictObjects(size)
	}
	s.shrinkIndex() // in good time, since that takes memory too
	for tries := 1; ; tries++ {
		err := write()
		if !errors.Is(err, ErrFull) || errors.Is(err, errNoReservation) || tries == maxObjectTries {
			return err
		}
		progress := s.shrinkIndex() || s.evictObjects(size)
		if !progress {
			return err
		}
	}
}

// caches returns the kinds that are not kept, those with the most slots first.
func (s *Store) caches() (kinds []*Kind) {
	s.rootLock.LockOrAbandon()
	defer s.rootLock.Unlock()
	slots := map[*Kind]int64{}
	for k := range s.allKinds {
		if !k.opts.Kept {
			kinds, slots[k] = append(kinds, k), k.index.Len()+k.index.Hidden()
		}
	}
	slices.SortFunc(kinds, func(a, b *Kind) int { return int(slots[b] - slots[a]) })
	return kinds
}

// shrinkIndex takes pages from the largest cache's index while the index is over its budget, up to
// a few superblocks of them. It reports whether it took any.
func (s *Store) shrinkIndex() (shrunk bool) {
	if !s.pool.OverBudget() {
		return false
	}
	caches := s.caches()
	for size := 4 * s.storage.SuperblockSize(); len(caches) > 0 && size > 0 && s.pool.OverBudget(); size -= region.PageSize {
		dropped := caches[0].dropIndexPage(index.Hash(rand.Uint64()))
		shrunk = shrunk || dropped
	}
	return shrunk
}

// dropIndexPage evicts from the tablet of a hash until that can do with a page less, and reports whether it then has.
func (k *Kind) dropIndexPage(hash index.Hash) bool {
	var c index.Cursor
	for c.Lock(k.index, hash); c.NeedsLastPage(); c.Lock(k.index, hash) {
		hash = c.Neighbor(index.Hash(rand.Uint64()))
		c.MoveToWorst(k.store.dispensability)
		if stuck := k.store.hasTag(c.Place(), trackerTag); stuck {
			break
		}
		k.unlockAndEvict(&c)
	}
	c.Unlock()
	return k.index.DropPage(hash)
}

// evictObjects evicts caches' objects until they have freed that much memory, and reports whether there were any.
func (s *Store) evictObjects(size int64) (evicted bool) {
	for _, k := range s.caches() {
		for size > 0 && s.mayHaveObjects(k.owner) {
			victim, ok := k.leastUsedObject()
			if !ok {
				break
			}
			size, evicted = size-s.objectCost(int(victim.keyLen)), true
			s.endObject(ending{k, victim.id.number(), true, statIndexFull})
		}
	}
	return evicted
}

// leastUsedObject returns the finished object that has gone unused for longest, of those in one tablet.
func (k *Kind) leastUsedObject() (victim tracker, ok bool) {
	s := k.store
	lastUse := func(t tracker) swap.Turn { return max(t.written, t.used) }
	consider := func(c *index.Cursor) {
		if !s.hasTag(c.Place(), trackerTag) {
			return
		}
		if t := *s.trackerAt(c.Place()); !t.doomed && (!ok || lastUse(t) < lastUse(victim)) && !s.peers.Alive(t.writer) {
			victim, ok = t, true
		}
	}
	for _, pos := range []index.Position{k.index.StartOf(index.Hash(rand.Uint64())), 0} {
		for pos < index.End && !ok {
			pos = k.index.Step(pos, consider)
		}
	}
	return victim, ok
}
