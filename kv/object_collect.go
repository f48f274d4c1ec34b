package kv

import (
	"fmt"
	"slices"
	"time"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/peers"
)

// This file is the walk over all large objects. It follows the death of a process that had one in hand, and the loss
// of a chunk whose object is not known. It frees each object that has ended or is incomplete, and reads no record of the others.

// objectsNeedWork reports whether collectObjects has anything to do. It is what notices that such a process has died.
func (s *Store) objectsNeedWork() bool {
	shared := s.objects.shared
	if shared == nil {
		return false
	}
	for i := range shared.inHand {
		if id := shared.inHand[i].Load(); id != 0 && !s.peers.Alive(peers.ID(id)) {
			shared.walkDue.Store(true)
			shared.inHand[i].CompareAndSwap(id, 0)
		}
	}
	return s.objects.pending.Load() || shared.walkDue.Load()
}

// objectHolders returns the processes, living or dead, that have a stream in flight, or an ending that they have yet to finish.
func (s *Store) objectHolders() (holders []peers.ID) {
	for i := 0; s.objects.shared != nil && i < peers.Max; i++ {
		if id := s.objects.shared.inHand[i].Load(); id != 0 {
			holders = append(holders, peers.ID(id))
		}
	}
	return holders
}

// collectObjects is the maintainer's part.
func (s *Store) collectObjects() {
	if !s.objectsNeedWork() {
		return
	}
	c, m := s.inSteps(), &s.maintainer
	c.step(func() { s.finishEndings() })
	if start := time.Now(); s.objects.shared.walkDue.Load() && start.After(m.nextWalk) {
		c.walkObjects()
		m.nextWalk = time.Now().Add(4 * time.Since(start)) // a disk that keeps failing keeps asking for one
	}
}

func (c collection) walkObjects() {
	shared := c.objects.shared
	c.holdObjects(1)
	defer c.holdObjects(-1)
	shared.walkDue.Store(false)
	var kinds []*Kind
	finished := c.step(func() {
		c.rootLock.LockOrAbandon()
		defer c.rootLock.Unlock()
		kinds = kinds[:0]
		for k := range c.kindsWithObjects {
			kinds = append(kinds, k)
		}
	})
	for _, k := range kinds {
		finished = finished && c.walkObjectsOf(k)
	}
	if !finished {
		shared.walkDue.Store(true)
	}
}

// kindsWithObjects yields the kinds that may have any. The root table must not change meanwhile.
func (s *Store) kindsWithObjects(yield func(*Kind) bool) {
	for k := range s.allKinds {
		if s.mayHaveObjects(k.owner) && !yield(k) {
			return
		}
	}
}

func (c collection) walkObjectsOf(k *Kind) (finished bool) {
	var trackers []index.Hash
	for pos, next := index.Position(0), index.End; pos < index.End; pos = next {
		more := c.step(func() {
			trackers, next = k.index.Hashes(trackers[:0], pos, func(place index.Place) bool { return c.hasTag(place, trackerTag) })
		})
		for _, hash := range trackers {
			more = more && c.step(func() { k.review(objectNumber(hash >> 32)) })
		}
		if !more {
			return false
		}
	}
	return true
}

// review frees an object if it has ended, or lacks a chunk.
func (k *Kind) review(n objectNumber) {
	t, ok := k.trackerOf(n)
	if !ok {
		return
	}
	if !k.store.peers.Alive(t.writer) {
		if complete := k.visitChunks(t.id, t.chunks, nil); !complete {
			k.updateTracker(n, func(t *tracker) { t.intact = 0 })
			k.doom(n, k.likelyLoss())
		}
	}
	k.freeIfEnded(n)
}

// likelyLoss returns what a chunk was lost to, if no one has said.
func (k *Kind) likelyLoss() statID {
	if k.swaps {
		return statLostToFault
	}
	return statMemoryFull
}

// checkObjects verifies that each object is whole, and that nothing is left of those that have ended. Nothing may be using the store.
// It passes over the unfinished objects of the processes that were alive when the check began: one may have died since the walk spared them.
func (s *Store) checkObjects(streaming []peers.ID) error {
	for k := range s.kindsWithObjects {
		if err := k.checkObjects(streaming); err != nil {
			return fmt.Errorf("kv: kind %.100q: %w", k.name, err)
		}
	}
	return nil
}

func (k *Kind) checkObjects(streaming []peers.ID) error {
	s := k.store
	var chunks, tracked, descriptors int64
	for place := range k.index.Places() {
		switch {
		case s.isDescriptor(place):
			descriptors++
		case s.hasTag(place, chunkTag):
			chunks++
		case s.hasTag(place, trackerTag):
			t := *s.trackerAt(place)
			tracked += int64(t.chunks)
			described := k.hasDescriptor(t)
			if described {
				descriptors--
			}
			if slices.Contains(streaming, t.writer) || s.peers.Alive(t.writer) {
				continue
			}
			if whole := k.visitChunks(t.id, t.chunks, nil); !whole || !described {
				return fmt.Errorf("the large object %#x is not freed, though it lacks a chunk or its descriptor", t.id)
			}
		case s.pool.Hides(place):
			return fmt.Errorf("a slot has the tag %#x", place.Tag())
		}
	}
	if chunks > tracked || descriptors != 0 {
		return fmt.Errorf("%d chunks and %d descriptors belong to no large object", max(chunks-tracked, 0), descriptors)
	}
	return nil
}
