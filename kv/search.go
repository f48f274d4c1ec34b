package kv

import (
	"bytes"
	"slices"

	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/swap"
)

// search finds a key's slot. Only a read of the disk tells whether a swapped slot
// with the right hash has the right key. The stripe is unlocked for that read, so a
// search remembers what it has learnt, and starts again.
type search struct {
	cursor index.Cursor
	kind   *Kind
	hash   index.Hash
	// overwrite is how much of a block to prefetch, if the caller may be about to write it.
	overwrite int

	ours   swap.Ticket   // a record known to have the key
	others []swap.Ticket // records known not to
}

func (k *Kind) search(hash index.Hash) search { return search{kind: k, hash: hash} }

func (q *search) lock()   { q.cursor.Lock(q.kind.index, q.hash) }
func (q *search) unlock() { q.cursor.Unlock() }

// candidate locks the stripe, and moves to the key's slot, or else to a swapped one that may be the key's.
func (q *search) candidate(key []byte) (index.Entry, bool) {
	s := q.kind.store
	q.lock()
	swapped := false
	for e, ok := q.cursor.Next(); ok; e, ok = q.cursor.Next() {
		if e.OnDisk() {
			swapped = true
			continue
		}
		if q.overwrite > 0 {
			s.mem.Prefetch(e.Ref().Offset(), q.overwrite)
		}
		if bytes.Equal(s.entry(e.Ref()).key(), key) {
			return e, true
		}
	}
	if !swapped {
		return 0, false
	}
	q.cursor.Rewind()
	for e, ok := q.cursor.Next(); ok; e, ok = q.cursor.Next() {
		if e.OnDisk() && !slices.Contains(q.others, s.disk.Ticket(e.Loc())) {
			return e, true
		}
	}
	return 0, false
}

// find locks the stripe, and moves to the key's slot if there is one.
func (q *search) find(key []byte) (index.Entry, bool) {
	for {
		e, ok := q.candidate(key)
		if !ok || !e.OnDisk() {
			return e, ok
		}
		ticket := q.kind.store.disk.Ticket(e.Loc())
		if ticket == q.ours {
			return e, true
		}
		q.unlock()
		var r swap.Reader
		if _, ok := q.open(&r, ticket, key, headLen(len(key), 0)); ok {
			q.ours = ticket
			r.Close()
		}
	}
}

// open reads the head of a candidate's record, with the stripe unlocked. If it
// has the key, the caller must close r. If not, the search will not meet it again.
func (q *search) open(r *swap.Reader, ticket swap.Ticket, key []byte, hint int) (entry, bool) {
	head, err := r.Open(q.kind.file, ticket, hint)
	if err == nil && bytes.Equal(entry(head).key(), key) {
		return head, true
	}
	r.Close()
	if err != nil {
		q.unreadable(ticket)
	} else {
		q.others = append(q.others, ticket)
	}
	return nil, false
}

// readBody finishes what open began, and closes r.
func (q *search) readBody(r *swap.Reader, ticket swap.Ticket, value []byte) bool {
	err := r.ReadBody(value)
	r.Close()
	if err != nil {
		q.unreadable(ticket)
	}
	return err == nil
}

// revisit locks the stripe, and moves to the slot of a record if it still has one.
func (q *search) revisit(ticket swap.Ticket) bool {
	q.lock()
	for e, ok := q.cursor.Next(); ok; e, ok = q.cursor.Next() {
		if e.OnDisk() && e.Loc() == ticket.Loc {
			return q.kind.store.disk.Ticket(e.Loc()) == ticket
		}
	}
	return false
}

// unreadable follows up a failed read. Usually the record has just moved. If it
// has not, it is damaged, and its entry goes.
func (q *search) unreadable(ticket swap.Ticket) {
	if q.revisit(ticket) {
		q.cursor.Remove()
		q.kind.store.disk.Lost(ticket.Loc)
		q.kind.store.count(lostToFault)
	}
	q.unlock()
}

// expired reports whether a record that has been read has expired, and if so drops its entry.
func (q *search) expired(ticket swap.Ticket, expiry clock.Time) bool {
	if !q.kind.store.now.Passed(expiry) {
		return false
	}
	if q.revisit(ticket) {
		q.kind.store.remove(&q.cursor, expired)
	}
	q.unlock()
	return true
}
