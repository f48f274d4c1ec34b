package kv

import (
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// Delete removes the key, if it is there.
func (k *Kind) Delete(key []byte) error { return k.deleteWithRetry(key, &writeTerms{}) }

// deleteWithRetry is setWithRetry for a delete.
func (k *Kind) deleteWithRetry(key []byte, terms *writeTerms) error {
	return k.store.callWithRetry(func() error {
		if err := checkKey(key); err != nil || terms.done {
			return err
		}
		q := k.search(k.store.hash(key))
		var v suspension
		err := q.runDelete(key, terms, &v)
		v.finish(&q, terms.done)
		q.freeReplacedObject()
		return err
	})
}

// runDelete removes the key's entry if the terms hold. It begins with the same two steps as runSet.
func (q *search) runDelete(key []byte, terms *writeTerms, v *suspension) error {
	k, s := q.kind, q.kind.store
	for {
		old, found := terms.lockOldSlot(q, key)
		if err := q.obstacle(); err != nil || !terms.allowed(q, old) {
			q.unlock()
			return err
		}
		mustWait := v.suspendOld(q, old)
		if !mustWait {
			terms.done = true
			s.watches.written(q.hash, k.owner)
			if found {
				q.replaced = s.numberAt(old)
				s.freeEntry(k.removeSlot(&q.cursor, statDeletes))
			}
			q.unlockAndResize()
			return nil
		}
		q.unlock()
		if err := s.awaitLiveMap(); err != nil {
			return err
		}
	}
}

// Clear deletes every entry, a few thousand at a time. One that is set meanwhile may stay.
// If it fails, a kill can bring back those that it has deleted.
func (k *Kind) Clear() error {
	return k.store.callWithRetry(func() error {
		if k.dropped() {
			return ErrDropped
		}
		if err := k.store.awaitLiveMap(); err != nil {
			return err
		}
		k.clear()
		k.store.giveBackMemory()
		return k.store.awaitLiveMap()
	})
}

// clear drops every entry, one tablet of the index at a time. Unless the kind is dropped, hidden entries go only with
// their large objects, so that a stream which is still coming keeps its chunks.
func (k *Kind) clear() {
	k.store.watches.cleared(k.owner)
	for pos := index.Position(0); pos < index.End; {
		pos = k.index.Step(pos, func(c *index.Cursor) {
			if k.dropped() || !k.store.pool.Hides(c.Place()) {
				k.dropEntry(c, statDeletes)
			}
		})
		k.store.finishEndings()
		_ = k.store.awaitLiveMap() // here, where no stripe is locked. The caller meets any error again
	}
}

// dropEntry drops the entry that c is on, for any reason but a write of its key.
func (k *Kind) dropEntry(c *index.Cursor, why statID) {
	s := k.store
	if loc, ok := s.recordOf(c.Place()); ok {
		s.invalidate(c, loc)
	}
	s.freeEntry(k.removeSlot(c, why))
}

// dropIfExpired drops the entry that c is on if expiry has passed, and reports whether it did.
func (k *Kind) dropIfExpired(c *index.Cursor, expiry swap.Time) bool {
	passed := k.store.now.Passed(expiry)
	if passed {
		k.dropEntry(c, statExpired)
	}
	return passed
}

// removeSlot takes the entry that c is on out of the index, counts why, and ends its reservation. The caller must free
// the block or record at the Place that it returns.
func (k *Kind) removeSlot(c *index.Cursor, why statID) index.Place {
	place := c.Place()
	hidden := k.store.pool.Hides(place)
	if hidden || k.store.isDescriptor(place) {
		k.noteRemoval(place, why)
	}
	c.Remove()
	if !hidden {
		k.count(why)
	}
	if k.opts.Kept {
		k.addReservation(reservation{}.minus(k.reservationOf(place)))
	}
	return place
}

// freeEntry frees the block and the record of an entry that has just left the index. Its stripe must
// still be locked, and its record must have been invalidated.
func (s *Store) freeEntry(place index.Place) {
	crash.EntryReplaced.Pass()
	if loc, ok := s.recordOf(place); ok {
		s.disk.FreeUnmarked(loc)
	}
	if !place.OnDisk() {
		s.heap.Free(place.Ref())
	}
}
