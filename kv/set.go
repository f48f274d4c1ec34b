package kv

import (
	"fmt"
	"time"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/bytesize"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/memalloc"
)

const (
	maxLockedCopy = 8 << 10 // the largest entry that is copied with its stripe locked
	maxPrefetch   = 1 << 10 // the processor's own prefetcher takes over from there
)

// Set stores a copy of value under key. If RAM is full it waits for the disk.
func (k *Kind) Set(key, value []byte) error { return k.SetWithTTL(key, value, 0) }

// SetWithTTL is Set for an entry that expires after ttl. A ttl of zero means never.
func (k *Kind) SetWithTTL(key, value []byte, ttl time.Duration) error {
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return ErrClosed
	}
	defer s.gate.Leave(pass)
	if err := checkKey(key); err != nil {
		return err
	}
	if len(value) > s.maxValue {
		return fmt.Errorf("%w: the value is %d B, and the limit is %s: a quarter of Memory, up to %s",
			ErrTooLarge, len(value), bytesize.Format(s.maxValue), bytesize.Format(maxValueLen))
	}
	expiry := clock.Never
	if ttl < 0 {
		return fmt.Errorf("swapcache: the TTL is %v; it must be positive, or zero for none", ttl)
	} else if ttl > 0 {
		expiry = s.now().Add(ttl)
	}
	err := k.set(key, value, expiry)
	if err == nil {
		s.hdr.counters[pass][sets].Add(1)
	}
	return err
}

func (k *Kind) set(key, value []byte, expiry clock.Time) error {
	s := k.store
	q := k.search(s.hash(key))
	size := headLen(len(key), expiry) + len(value)
	q.overwrite = min(size, maxPrefetch)
	if s.disk == nil && s.ghosts.any() {
		s.ghosts.prefetch(q.hash, k.owner)
	}
	var ref blockstack.Ref // the new block, once it is filled
	fill := func() {
		e := s.entry(ref)
		e.setKey(k.owner, key)
		e.setValue(value, expiry)
	}
	// Whatever needs the stripe unlocked sends the loop round again.
	for {
		old, found := q.find(key)
		if found && ref == 0 && size <= maxLockedCopy && s.overwrite(&q.cursor, value, expiry, size) {
			q.unlock()
			return nil
		}
		if !found && q.cursor.Full() {
			if ref != 0 { // its pin could be what keeps the index from growing
				s.heap.Unpin(ref)
				ref = 0
			}
			k.makeSlot(&q)
			continue
		}
		if ref == 0 {
			area, ok := memalloc.Probation, false
			if !found && s.disk == nil && s.ghosts.recall(q.hash, k.owner) {
				area = memalloc.Main // it was evicted too soon last time
			}
			if size <= maxLockedCopy {
				ref, ok = s.heap.TryAlloc(size, area)
			}
			if !ok {
				q.unlock()
				var err error
				if ref, err = s.heap.Alloc(size, area); err != nil {
					return err
				}
				fill()
				continue
			}
			fill()
		}
		s.blocks.Activate(ref | blockstack.Dirty)
		s.heap.NoteExpiry(ref, expiry)
		if found {
			q.cursor.Set(s.slot(ref).WithHeat(old.Heat()))
			s.release(old)
		} else {
			q.cursor.Insert(s.slot(ref))
		}
		k.unlockAndResize(&q)
		return nil
	}
}

// overwrite changes the value of the entry that c is on in its own block, if that suits.
func (s *Store) overwrite(c *index.Cursor, value []byte, expiry clock.Time, size int) bool {
	old := c.Entry()
	if old.OnDisk() {
		return false
	}
	blockSize, ref, ok := s.blocks.Writable(old.Ref())
	if !ok || size > blockSize || size+size/4+homeSize < blockSize {
		return false
	}
	e := s.entry(ref)
	if !ref.Is(blockstack.Dirty) {
		s.disk.Free(e.home())
		s.blocks.MarkDirty(ref)
	}
	c.Begin()
	e.setValue(value, expiry)
	// The block keeps its age, so only heat stops the new value from being the next to go.
	c.Commit(s.slot(ref).WithHeat(max(old.Heat(), 1)))
	s.heap.NoteExpiry(ref, expiry)
	return true
}

func (k *Kind) unlockAndResize(q *search) {
	resize := q.cursor.WantsResize()
	q.unlock()
	if resize {
		k.index.Resize(q.hash, false)
	}
}

// makeSlot works towards a free slot in q's full tablet: by growing it, by shrinking
// others, by dropping expired entries, and last by evicting one. It unlocks q.
func (k *Kind) makeSlot(q *search) {
	s := k.store
	grow := q.cursor.WantsResize()
	q.unlock()
	if grow && k.index.Resize(q.hash, true) || s.pool.Trim() || s.heap.Expire() {
		return
	}
	q.lock()
	defer q.unlock()
	if q.cursor.Full() {
		q.cursor.Worst(func(e index.Entry) uint64 {
			if e.OnDisk() {
				return uint64(memalloc.MaxHeat) + 1 + s.disk.Age(e.Loc())
			}
			return uint64(memalloc.MaxHeat - e.Heat())
		})
		s.remove(&q.cursor, indexFull)
	}
}

// Delete removes the key, if it is there.
func (k *Kind) Delete(key []byte) error {
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return ErrClosed
	}
	defer s.gate.Leave(pass)
	if err := checkKey(key); err != nil {
		return err
	}
	q := k.search(s.hash(key))
	if _, found := q.find(key); found {
		s.remove(&q.cursor, deletes)
	}
	k.unlockAndResize(&q)
	return nil
}
