package kv

import (
	"bytes"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// maxOptimistic is the longest value read without a pin. A longer copy is too costly to do twice.
const maxOptimistic = 64 << 10

// Get appends the key's value to dst and returns the result. With an error it returns dst.
func (k *Kind) Get(dst, key []byte) ([]byte, error) {
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return dst, ErrClosed
	}
	if err := checkKey(key); err != nil {
		s.gate.Leave(pass)
		return dst, err
	}
	if region.Overlap(key, dst[len(dst):cap(dst)]) {
		// A copy that has to be done again would have overwritten the key.
		var short [128]byte
		key = append(short[:0], key...)
	}
	hash := s.hash(key)
	out, result := dst, undecided
	if s.lockFree {
		out, result = k.peek(dst, key, hash)
	}
	if result == undecided {
		out, result = k.read(dst, key, hash)
	}
	s.hdr.counters[pass][result].Add(1)
	s.gate.Leave(pass)
	if result == misses {
		return dst, ErrNotFound
	}
	return out, nil
}

// peek is Get without a lock, for a small value in RAM or a key that is absent.
// Until the cursor is found valid, every byte that it reads may be garbage.
func (k *Kind) peek(dst, key []byte, hash index.Hash) ([]byte, counter) {
	s := k.store
	var c index.Cursor
	c.Peek(k.index, hash)
	for {
		slot, ok := c.Next()
		if !ok && c.Valid() {
			return dst, misses
		}
		off := slot.Ref().Offset()
		if !ok || slot.OnDisk() || !s.mem.Holds(off, headLen(len(key), 0)) {
			return dst, undecided
		}
		s.mem.Prefetch(off, slot.Lines())
		e := s.entry(slot.Ref())
		if e.keyLen() != len(key) || !bytes.Equal(e[headerSize:][:len(key)], key) {
			continue
		}
		shape := e.shape()
		start, n := shape.headLen(len(key)), shape.valueLen()
		if n > maxOptimistic || start+n > len(e) || s.now.Passed(shape.expiry(e, len(key))) {
			return dst, undecided
		}
		out := append(dst, e[start:start+n]...)
		if slot.Heat() < memalloc.MaxHeat && c.Upgrade() {
			c.Warm()
			c.Unlock()
		} else if !c.Valid() {
			return dst, undecided
		}
		return out, ramHits
	}
}

// read is Get for every other case.
func (k *Kind) read(dst, key []byte, hash index.Hash) ([]byte, counter) {
	s, q := k.store, k.search(hash)
	for {
		ref, ticket, where := q.pin(key)
		switch where {
		case misses:
			return dst, misses
		case ramHits:
			dst = append(dst, s.entry(ref).value()...)
			s.heap.Unpin(ref)
			return dst, ramHits
		}
		out, expiry, ok := q.readRecord(dst, key, ticket)
		if !ok {
			continue
		}
		if q.expired(ticket, expiry) {
			return dst, misses
		}
		// One hit may be a scan. A second, soon after, earns a place in RAM.
		if s.ghosts.recall(hash, k.owner) {
			q.promote(ticket, key, out[len(dst):], expiry)
		} else {
			s.ghosts.note(hash, k.owner, ticket.Loc.MaxLen())
		}
		return out, diskHits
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
			s.remove(&q.cursor, expired)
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
func (q *search) readRecord(dst, key []byte, ticket swap.Ticket) ([]byte, clock.Time, bool) {
	var r swap.Reader
	head, ok := q.open(&r, ticket, key, ticket.Loc.MaxLen())
	if !ok {
		return nil, 0, false
	}
	expiry := head.expiry()
	out := slices.Grow(dst, r.BodyLen())[:len(dst)+r.BodyLen()]
	return out, expiry, q.readBody(&r, ticket, out[len(dst):])
}

// promote copies an entry that was read from disk into RAM, if there is room without waiting.
func (q *search) promote(ticket swap.Ticket, key, value []byte, expiry clock.Time) {
	s := q.kind.store
	ref, ok := s.heap.TryAlloc(headLen(len(key), expiry)+len(value)+homeSize, memalloc.Main)
	if !ok {
		return
	}
	e := s.entry(ref)
	e.setKey(q.kind.owner, key)
	e.setValue(value, expiry)
	q.swapIn(ticket, ref)
	s.heap.Unpin(ref)
}

// swapIn makes a pinned copy of a record the entry's clean block, if the record is still the entry's. The pin stays.
func (q *search) swapIn(ticket swap.Ticket, ref blockstack.Ref) {
	s := q.kind.store
	e := s.entry(ref)
	e.setHome(ticket.Loc)
	if q.revisit(ticket) {
		s.blocks.Pin(ref)
		s.blocks.Activate(ref)
		s.heap.NoteExpiry(ref, e.expiry())
		q.cursor.Set(index.InRAM(ref, e.len()))
		s.count(promotions)
	}
	q.unlock()
}
