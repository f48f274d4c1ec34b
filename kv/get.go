package kv

import (
	"slices"

	"github.com/swapcache/swapcache/internal/base/build"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
)

// This file is the lock-free read of an entry in RAM. It is a seqlock read over an extendible hash table: note the
// index's counters (Peek), copy the value, and check that the counters have not moved (Unchanged). The writer's side,
// and the reason for each barrier, are in internal/engine/index/seqlock.go.
//
// Until Unchanged returns true, everything that was read may be garbage. The Place may come from a freed page of the
// index. The block may be half overwritten, or freed and given to another key. So this code keeps to three rules:
//
//   - The lengths come from the caller's key and the slot's hint, never from the block. The whole range is checked
//     against the region once, and the gate keeps the region mapped, so no load can fault.
//   - Neither a hit nor a miss is reported before Unchanged. Garbage can reach only dst's spare capacity.
//   - Any doubt, such as another key or an expiry that has passed, sends the read to get_locked.go.

// maxLockFreeTries is how often Get copies a value before it takes the lock. A writer that spoilt one copy would
// probably be holding the lock too, so trying again is cheaper. The limit keeps busy writers from starving a reader.
const maxLockFreeTries = 4

// Get appends the key's value to dst and returns the result. With an error it returns dst.
func (k *Kind) Get(dst, key []byte) ([]byte, error) { return k.get(dst, key, mayGrow) }

func (k *Kind) get(dst, key []byte, growth growth) ([]byte, error) {
	// This is one function, and does all that it can before its first load from the block. That load usually misses
	// the processor's cache, and with few instructions after it the next call can start while this one waits.
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return dst, k.store.errClosed()
	}
	if build.Race && s.onGoHeap { // the race detector would report a seqlock's races, which are there by design
		return k.getLocked(dst, key, growth, pass)
	}
	hash, tries := s.hash(key), 0
again:
	place, seq := k.index.Peek(hash)
	if place == 0 && validKey(key) && k.index.Unchanged(seq) {
		s.leave(pass, statMisses)
		return dst, ErrNotFound
	}
	off, hint := place.Ref().Offset(), hint(place.Hint())
	start := headerSize + len(key) + int(hint&1)*expirySize
	size := start + hint.valueLen()
	// The last test is for a key that lies in dst's spare capacity: a failed copy would overwrite it before the next try.
	if place == 0 || place.OnDisk() || hint.valueLen() == longValue || !s.mem.Holds(off, size) ||
		region.Overlap(key, dst[len(dst):cap(dst)]) {
		return k.getLocked(dst, key, growth, pass)
	}
	e := rawEntry(s.mem.Bytes(off, size))
	if hint.expires() && s.now.Passed(e.expiryAt(start)) {
		return k.getLocked(dst, key, growth, pass)
	}
	if place.Heat() < memalloc.MaxHeat {
		k.index.Warm(hash, place)
	}
	out := slices.Grow(dst, hint.valueLen())[:len(dst)+hint.valueLen()]
	stored, value, to := e[headerSize:][:len(key)], e[start:], out[len(dst):]
	if e.keyLen() == len(key) && string(stored) == string(key) {
		copy(to, value)
		if k.index.Unchanged(seq) {
			s.leaveWithHit(pass)
			return out, nil
		}
		tries++
		if tries < maxLockFreeTries {
			goto again
		}
	}
	return k.getLocked(dst, key, growth, pass)
}

// GetVersion is Get, and also returns the value's version.
func (k *Kind) GetVersion(dst, key []byte) ([]byte, Version, error) {
	return k.getVersion(dst, key, mayGrow)
}

func (k *Kind) getVersion(dst, key []byte, growth growth) ([]byte, Version, error) {
	pass, ok := k.store.gate.Enter()
	if !ok {
		return dst, 0, k.store.errClosed()
	}
	return k.getVersionLocked(dst, key, growth, pass)
}

// Version returns the version of the key's value. It counts as a read, but copies nothing that is in RAM.
func (k *Kind) Version(key []byte) (Version, error) {
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return 0, k.store.errClosed()
	}
	if version, ok := k.peekVersion(key); ok {
		s.leaveWithHit(pass)
		return version, nil
	}
	if version, ok := k.versionOfObject(key); ok {
		s.leaveWithHit(pass)
		return version, nil
	}
	_, version, err := k.getVersionLocked(nil, key, mayGrow, pass) // which brings a key that is read often back from disk
	return version, err
}

// peekVersion is Get's seqlock read, for the version alone. It returns false if the caller must take the lock instead.
func (k *Kind) peekVersion(key []byte) (Version, bool) {
	s := k.store
	if build.Race && s.onGoHeap {
		return 0, false
	}
	hash := s.hash(key)
	place, seq := k.index.Peek(hash)
	off, hint := place.Ref().Offset(), hint(place.Hint())
	size := headerSize + len(key) + int(hint&1)*expirySize
	if place == 0 || place.OnDisk() || !s.mem.Holds(off, size) {
		return 0, false
	}
	e := rawEntry(s.mem.Bytes(off, size))
	version := e.version()
	if e.keyLen() != len(key) || string(e[headerSize:][:len(key)]) != string(key) || hint.expires() && s.now.Passed(e.expiryAt(size)) || !k.index.Unchanged(seq) {
		return 0, false
	}
	if place.Heat() < memalloc.MaxHeat {
		k.index.Warm(hash, place)
	}
	return version, true
}
