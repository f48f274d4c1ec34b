package kv

import (
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/build"
	"github.com/swapcache/swapcache/internal/crash"
	"github.com/swapcache/swapcache/internal/gate"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// Get appends the key's value to dst and returns the result. With an error it returns dst.
func (k *Kind) Get(dst, key []byte) ([]byte, error) {
	// A short value in RAM is read right here, without a lock: until the table is found
	// unchanged, any byte read may be garbage. All that can come before the first look at
	// the block does, so that the next call starts while this one waits for memory.
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return dst, ErrClosed
	}
	if build.Race && s.onGoHeap { // where the detector would see the races that are there by design
		return k.getLocked(dst, key, pass)
	}
	hash, tries := s.hash(key), 0
again:
	slot, witness := k.index.Peek(hash)
	if slot == 0 && validKey(key) && k.index.Unchanged(witness) {
		s.leave(pass, misses)
		return dst, ErrNotFound
	}
	off, hint := slot.Ref().Offset(), hint(slot.Hint())
	start := headerSize + len(key) + int(hint&1)*expirySize
	size := start + hint.valueLen()
	// If dst's spare room holds the key, a copy that had to be done again would have spoilt it.
	if slot == 0 || slot.OnDisk() || hint.valueLen() == longValue || !s.mem.Holds(off, size) ||
		region.Overlap(key, dst[len(dst):cap(dst)]) {
		return k.getLocked(dst, key, pass)
	}
	e := entry(s.mem.Bytes(off, size))
	if hint.expires() && s.now.Passed(e.expiryAt(start)) {
		return k.getLocked(dst, key, pass)
	}
	if slot.Heat() < memalloc.MaxHeat {
		k.index.Warm(hash, slot)
	}
	out := slices.Grow(dst, hint.valueLen())[:len(dst)+hint.valueLen()]
	stored, value, to := e[headerSize:][:len(key)], e[start:], out[len(dst):]
	if e.keyLen() == len(key) && string(stored) == string(key) {
		copy(to, value)
		if k.index.Unchanged(witness) {
			s.leaveWithHit(pass)
			return out, nil
		}
		if tries++; tries < 4 { // a writer has got in the way, and would be in the way of the lock too
			goto again
		}
	}
	return k.getLocked(dst, key, pass)
}

// GetVersion is Get, and also returns the value's version.
func (k *Kind) GetVersion(dst, key []byte) ([]byte, Version, error) {
	pass, ok := k.store.gate.Enter()
	if !ok {
		return dst, 0, ErrClosed
	}
	return k.getVersion(dst, key, pass)
}

// Version returns the version of the key's value. It counts as a read, but copies nothing that is in RAM.
func (k *Kind) Version(key []byte) (Version, error) {
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return 0, ErrClosed
	}
	if version, ok := k.peekVersion(key); ok {
		s.leaveWithHit(pass)
		return version, nil
	}
	_, version, err := k.getVersion(nil, key, pass) // which brings a key that is read often back from disk
	return version, err
}

// peekVersion takes no lock, as Get does not.
func (k *Kind) peekVersion(key []byte) (Version, bool) {
	s := k.store
	if build.Race && s.onGoHeap {
		return 0, false
	}
	hash := s.hash(key)
	slot, witness := k.index.Peek(hash)
	off, hint := slot.Ref().Offset(), hint(slot.Hint())
	size := headerSize + len(key) + int(hint&1)*expirySize
	if slot == 0 || slot.OnDisk() || !s.mem.Holds(off, size) {
		return 0, false
	}
	e := entry(s.mem.Bytes(off, size))
	version := e.version()
	if e.keyLen() != len(key) || string(e[headerSize:][:len(key)]) != string(key) || hint.expires() && s.now.Passed(e.expiryAt(size)) || !k.index.Unchanged(witness) {
		return 0, false
	}
	if slot.Heat() < memalloc.MaxHeat {
		k.index.Warm(hash, slot)
	}
	return version, true
}

func (k *Kind) getLocked(dst, key []byte, pass gate.Pass) ([]byte, error) {
	out, _, err := k.getVersion(dst, key, pass)
	return out, err
}

// getVersion finishes a read that has entered the gate, whatever the case.
func (k *Kind) getVersion(dst, key []byte, pass gate.Pass) ([]byte, Version, error) {
	s := k.store
	defer s.gate.Leave(pass)
	if err := checkKey(key); err != nil {
		return dst, 0, err
	}
	if region.Overlap(key, dst[len(dst):cap(dst)]) {
		var short [128]byte
		key = append(short[:0], key...)
	}
	out, st := dst, stamp{}
	err := s.do(func() error {
		q := k.search(s.hash(key))
		var where counter
		out, st, where = q.read(dst, key)
		if k.count(where); where == misses {
			return q.missing()
		}
		return nil
	})
	return out, st.version, err
}

// read appends the key's value to dst, and says which tier it came from.
func (q *search) read(dst, key []byte) ([]byte, stamp, counter) {
	s, owner := q.kind.store, q.kind.owner
	for {
		ref, ticket, where := q.pin(key)
		switch where {
		case misses:
			return dst, stamp{}, misses
		case ramHits:
			e := s.entry(ref)
			dst = append(dst, e.value()...)
			st := e.stamp()
			s.heap.Unpin(ref)
			return dst, st, ramHits
		}
		out, st, ok := q.readRecord(dst, key, ticket)
		if !ok {
			continue
		}
		if q.expired(ticket, st.expiry) {
			return dst, stamp{}, misses
		}
		// One hit may be a scan. A second, soon after, earns a place in RAM.
		if s.ghosts.recall(q.hash, owner) {
			q.promote(ticket, key, out[len(dst):], st)
		} else {
			s.ghosts.note(q.hash, owner, ticket.Loc.MaxLen())
		}
		return out, st, diskHits
	}
}

// pin returns ramHits and the key's block, which the caller must unpin; or diskHits and a
// record that may have the key; or misses.
func (q *search) pin(key []byte) (blockstack.Ref, swap.Ticket, counter) {
	s := q.kind.store
	for {
		e, ok := q.candidate(key)
		switch {
		case !ok:
		case e.OnDisk():
			ticket := s.disk.Ticket(e.Loc())
			q.unlock()
			return 0, ticket, diskHits
		case s.now.Passed(s.entry(e.Ref()).expiry()):
			q.kind.remove(&q.cursor, expired)
		case s.blocks.Pin(e.Ref()):
			q.cursor.Warm()
			q.unlock()
			return e.Ref(), swap.Ticket{}, ramHits
		default: // a million readers hold it: wait for one to finish
			q.unlock()
			continue
		}
		q.unlock()
		return 0, swap.Ticket{}, misses
	}
}

// readRecord appends a record's value to dst, if it has the key and passes its checks.
// The value was the key's when the ticket was made, so there is nothing to check again.
func (q *search) readRecord(dst, key []byte, ticket swap.Ticket) ([]byte, stamp, bool) {
	var r swap.Reader
	head, ok := q.open(&r, ticket, key, ticket.Loc.MaxLen())
	if !ok {
		return nil, stamp{}, false
	}
	st := head.stamp()
	out := slices.Grow(dst, r.BodyLen())[:len(dst)+r.BodyLen()]
	return out, st, q.readBody(&r, ticket, out[len(dst):])
}

// promote copies an entry that was read from disk into RAM, if there is room without waiting.
func (q *search) promote(ticket swap.Ticket, key, value []byte, st stamp) {
	s := q.kind.store
	ref, ok := s.heap.TryAlloc(headLen(len(key), st.expiry)+len(value)+homeSize, memalloc.Main)
	if !ok {
		return
	}
	e := s.entry(ref)
	e.setKey(q.kind.owner, key)
	e.setVersion(st.version)
	e.setValue(value, st.expiry)
	q.swapIn(ticket, ref)
	s.heap.Unpin(ref)
}

// swapIn makes a pinned copy of a record the entry's block, if the record is still the entry's. The pin stays.
func (q *search) swapIn(ticket swap.Ticket, ref blockstack.Ref) {
	s := q.kind.store
	e := s.entry(ref)
	e.setHome(ticket.Loc)
	if q.revisit(ticket) {
		s.blocks.Pin(ref)
		if s.disk.Cramped() && !q.kind.opts.Kept {
			ref |= blockstack.Dirty
		}
		s.blocks.Activate(ref)
		s.heap.NoteExpiry(ref, e.expiry())
		crash.Promoting.Pass()
		q.cursor.Set(s.slot(ref))
		if ref.Is(blockstack.Dirty) {
			s.disk.Free(ticket.Loc)
		}
		q.kind.count(promotions)
	}
	q.unlock()
}
