package kv

import (
	"errors"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/gate"
	"github.com/swapcache/swapcache/internal/bounded"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// This file is every read that get.go cannot finish without a lock: a swapped entry, a long value, a hash collision,
// an expired entry, or a key that writers keep changing. The functions are in the order in which they run.
//
// The stripe is locked only to pin the block or to take a ticket for the record. The copy, and the read of the disk,
// happen with no lock held.

// getLocked is getVersionLocked without the version.
func (k *Kind) getLocked(dst, key []byte, growth growth, pass gate.Pass) ([]byte, error) {
	out, _, err := k.getVersionLocked(dst, key, growth, pass)
	return out, err
}

// getVersionLocked finishes any read that has entered the gate, counts it, and leaves the gate.
func (k *Kind) getVersionLocked(dst, key []byte, growth growth, pass gate.Pass) ([]byte, Version, error) {
	s := k.store
	defer s.gate.Leave(pass)
	if err := checkKey(key); err != nil {
		return dst, 0, err
	}
	if region.Overlap(key, dst[len(dst):cap(dst)]) {
		var short [128]byte
		key = append(short[:0], key...)
	}
	out, rev := dst, revision{}
	err := s.peers.RunWithRetry(func() error {
		q := k.search(s.hash(key))
		q.growth = growth
		var outcome statID
		out, rev, outcome = q.appendValue(dst, key)
		if errors.Is(q.blocked, bounded.ErrNoFit) {
			return q.blocked
		}
		k.count(outcome)
		if outcome == statMisses {
			return q.missError()
		}
		return nil
	})
	return out, rev.version, err
}

// appendValue appends the key's value to dst. Its last result is the outcome: statRAMHits, statDiskHits or statMisses.
func (q *search) appendValue(dst, key []byte) ([]byte, revision, statID) {
	s := q.kind.store
	for {
		ref, ticket, outcome := q.pinOrTicket(key)
		switch outcome {
		case statMisses:
			return dst, revision{}, statMisses
		case statRAMHits:
			e := s.entryAt(ref)
			if e.role() == descriptorRole {
				o, rev := q.unpinObject(ref)
				out, outcome, again := q.appendObject(dst, o)
				if again {
					continue
				}
				if outcome == statMisses {
					rev = revision{}
				}
				return out, rev, outcome
			}
			if !q.mayAppend(dst, int64(len(e.value()))) {
				s.heap.Unpin(ref)
				return dst, revision{}, statMisses
			}
			dst = append(dst, e.value()...)
			rev := e.revision()
			s.heap.Unpin(ref)
			return dst, rev, statRAMHits
		}
		out, rev, ok := q.readRecord(dst, key, ticket)
		if !ok {
			continue
		}
		live := q.expireOrPromote(ticket, key, out[len(dst):], rev)
		if !live {
			return dst, revision{}, statMisses
		}
		return out, rev, statDiskHits
	}
}

// pinOrTicket finds the key and unlocks again. It has three outcomes. With statRAMHits it returns the key's block,
// which the caller must unpin. With statDiskHits it returns a ticket for a record that may be the key's. With
// statMisses it returns neither.
func (q *search) pinOrTicket(key []byte) (blockstack.Ref, swap.Ticket, statID) {
	s := q.kind.store
	for {
		place, ok := q.lockCandidate(key)
		switch {
		case !ok:
		case place.OnDisk():
			ticket := s.disk.Ticket(place.Loc())
			q.warm()
			q.unlock()
			return 0, ticket, statDiskHits
		case s.now.Passed(s.entryAt(place.Ref()).expiry()):
			q.kind.dropEntry(&q.cursor, statExpired)
		default:
			pinned := s.blocks.Pin(place.Ref())
			if !pinned { // the block has all the pins that it can count, so try again until a reader finishes
				q.unlock()
				continue
			}
			q.warm()
			q.unlock()
			return place.Ref(), swap.Ticket{}, statRAMHits
		}
		q.unlock()
		return 0, swap.Ticket{}, statMisses
	}
}

func (q *search) warm() {
	if !q.cold {
		q.cursor.Warm()
	}
}

// readRecord appends a record's value to dst, if the record has the key and passes its checks. If not, the caller must
// search again.
//
// The record was current when the ticket was made, which was during this call. So the read is correct even if the key
// has been written since, and the slot need not be checked again.
func (q *search) readRecord(dst, key []byte, ticket swap.Ticket) ([]byte, revision, bool) {
	var r swap.Reader
	head, ok := q.openRecord(&r, ticket, key, ticket.Loc.MaxLen())
	if !ok {
		return nil, revision{}, false
	}
	rev, size := head.revision(), head.lengthWord().valueLen()
	if !q.mayAppend(dst, int64(size)) {
		r.Close()
		if expired := q.dropExpiredRecord(ticket, rev.expiry); expired { // so it is a miss after all
			q.blocked = nil
		}
		return nil, revision{}, false
	}
	out := slices.Grow(dst, size)[:len(dst)+size]
	ok = q.readBody(&r, ticket, out[len(dst):])
	return out, rev, ok
}

// expireOrPromote follows the read of the key's record. If the entry has expired, it drops it and returns false. Otherwise
// it promotes the entry, or remembers the key for next time.
func (q *search) expireOrPromote(ticket swap.Ticket, key, value []byte, rev revision) bool {
	expired := q.dropExpiredRecord(ticket, rev.expiry)
	if expired || q.cold {
		return !expired
	}
	// One hit may be a scan, and gets only RAM that is going spare. A second, soon after, earns a place.
	s, owner, size := q.kind.store, q.kind.owner, max(ticket.Loc.MaxLen(), len(key)+len(value))
	if s.ghosts.recall(ramTier, q.hash, owner) {
		if promoted := q.promote(ticket, key, value, rev, memalloc.Main); promoted {
			return true
		}
	} else if s.heap.HasRoomFor(size + diskCopySize) {
		q.promote(ticket, key, value, rev, memalloc.Probation)
	}
	s.ghosts.note(ramTier, q.hash, owner, size)
	return true
}

// promote copies an entry that was read from disk into RAM, and reports whether there was room without waiting.
func (q *search) promote(ticket swap.Ticket, key, value []byte, rev revision, area memalloc.Area) bool {
	s := q.kind.store
	ref, ok := s.heap.TryAlloc(headLen(len(key), rev.expiry)+len(value)+diskCopySize, area)
	if !ok {
		return false
	}
	e := s.entryAt(ref)
	e.setKey(q.kind.owner, key)
	e.setVersion(rev.version)
	e.setValue(value, rev.expiry, q.role)
	q.swapIn(ticket, ref)
	s.heap.Unpin(ref)
	return true
}

// swapIn points the entry's slot at ref, a pinned block that holds a copy of its record. It does nothing if the entry
// has been written, moved or dropped since the ticket was made. Either way the caller keeps its pin.
func (q *search) swapIn(ticket swap.Ticket, ref blockstack.Ref) {
	s := q.kind.store
	e := s.entryAt(ref)
	e.setDiskCopy(ticket.Loc)
	stillThere := q.lockTicket(ticket)
	if stillThere {
		s.blocks.Pin(ref) // Activate takes one pin, and the caller keeps the other
		// A disk that is short of room keeps no copy of what is in RAM, unless a whole large object depends on it.
		if s.disk.Cramped() && !q.kind.opts.Kept && q.role == plainRole {
			ref |= blockstack.Dirty
		}
		s.blocks.Activate(ref)
		s.heap.NoteExpiry(ref, e.expiry())
		crash.Promoting.Pass()
		q.cursor.Set(s.placeOf(ref))
		if ref.Is(blockstack.Dirty) { // which it never is in a durable store, where the order would matter
			s.invalidate(&q.cursor, ticket.Loc)
			s.disk.FreeUnmarked(ticket.Loc)
		}
		q.kind.count(statPromotions)
	}
	q.unlock()
}
