package kv

import (
	"io"

	"github.com/swapcache/swapcache/swap"
)

// Collecting reports whether the background work that follows a repair has yet to end.
func (s *Store) Collecting() bool {
	return s.hasHeapLeaks() || s.needsCensus() || s.objectsNeedWork() || len(s.objectHolders()) > 0
}

// CheckAsItIs is Check, except that it collects nothing first. So it fails if anything has leaked.
func (s *Store) CheckAsItIs() error { return s.checkAfter(func() error { return nil }) }

// HoldMaintenance keeps this process's background work from starting until release is called.
func (s *Store) HoldMaintenance() (release func()) {
	s.maintainer.working.Lock()
	return s.maintainer.working.Unlock
}

// Streaming reports whether this process has n or more streams or endings in hand.
func (s *Store) Streaming(n int) bool {
	s.objects.mu.Lock()
	defer s.objects.mu.Unlock()
	return s.objects.holds >= n
}

// ChunkSize is that of the objects that the functions below make.
const ChunkSize = 1 << minChunkLog2

// beginObject starts a large object with a chosen ID.
func (k *Kind) beginObject(id uint64, key []byte, r io.Reader) (*objectWriter, *source, error) {
	s := k.store
	w := &objectWriter{kind: k, object: object{id: objectID(id), chunkLog2: minChunkLog2, keyHash: s.hash(key)}, holding: true}
	s.holdObjects(1)
	return w, &source{kind: k, r: r, plan: k.planObjects()}, s.callWithRetry(w.addTracker)
}

// SetFromWithID is SetFrom for a large object with a chosen ID.
func (k *Kind) SetFromWithID(id uint64, key []byte, r io.Reader) error {
	w, src, err := k.beginObject(id, key, r)
	if err != nil {
		return err
	}
	return w.run(key, src, 0)
}

// StoreChunks is a SetFromWithID that stops for good before it commits. The store then fails Check until it is opened again.
func (k *Kind) StoreChunks(id uint64, key []byte, r io.Reader) error {
	w, src, err := k.beginObject(id, key, r)
	if err == nil {
		err = w.copyChunks(src)
	}
	if err != nil {
		return err
	}
	return w.failed()
}

// ForgeDescriptor gives a key a descriptor that says anything. Only Close may follow it.
func (k *Kind) ForgeDescriptor(key []byte, id uint64, size int64, chunkLog2 uint8) error {
	o := object{id: objectID(id), size: size, chunkLog2: chunkLog2}
	return k.store.callWithRetry(func() error {
		return k.setEntry(key, o.descriptor(), swap.Never, &writeTerms{role: descriptorRole})
	})
}

// CollidingID returns an ID whose chunk 0 has the bits of hash that a slot keeps for chunk n of another object. n must be even.
func CollidingID(other uint64, n int) uint64 {
	return uint64(objectID(other).chunkHash(chunkNumber(n))) >> 32 << 32
}

// ChunkSlots returns how many slots could be a chunk's, as far as the index can tell without a read.
func (k *Kind) ChunkSlots(id uint64, n int) int {
	return k.eachChunkSlot(objectID(id), chunkNumber(n), nil)
}
