package kv

import (
	"bytes"
	"slices"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/readahead"
	"github.com/swapcache/swapcache/swap"
)

func init() {
	readahead.New = func(kind any) readahead.Reader {
		if k := kind.(*Kind); k.swaps {
			return &aheadReader{kind: k}
		}
		return nil
	}
}

// aheadReader is GetMany in steps, for the server. It implements readahead.Reader.
type aheadReader struct {
	kind    *Kind
	keys    []byte        // copies of those that seem to be on disk
	records []aheadRecord // one for each
	tickets []swap.Ticket // and, after Read, where each was
	size    int           // of those records
	next    int           // the first record that Take has not passed

	buf  []byte
	used atomic.Int64 // how much of buf has been handed out, or asked for in vain
}

type aheadRecord struct {
	key, value []byte // the value is nil unless it has been read
	revision   revision
}

func (r *aheadReader) Add(key []byte) int {
	k, s := r.kind, r.kind.store
	pass, ok := s.gate.Enter()
	if !ok {
		return r.size // Get will tell of it
	}
	place, _ := k.index.Peek(s.hash(key)) // not validated: a wrong guess only costs time
	s.gate.Leave(pass)
	if place.OnDisk() {
		r.keys = append(r.keys, key...)
		r.records = append(r.records, aheadRecord{key: r.keys[len(r.keys)-len(key):]})
		r.size += place.Loc().MaxLen()
	}
	return r.size
}

func (r *aheadReader) Swapped() int { return len(r.records) }

func (r *aheadReader) Read(buf []byte) {
	k, s := r.kind, r.kind.store
	r.buf = buf[:cap(buf)]
	direct := false
	err := s.callWithRetry(func() error {
		r.locate()
		direct = s.disk.Direct()
		s.disk.ReadTogether(k.owner, r.tickets, r.keep)
		return nil
	})
	if err != nil {
		r.Reset() // Get will meet the error too
		return
	}
	var unread []int
	for i := range r.records {
		if r.records[i].value == nil {
			unread = append(unread, i)
		}
	}
	readEach(len(unread), direct, func(n int) {
		_ = s.callWithRetry(func() error { r.readAlone(unread[n]); return nil }) // likewise
	})
}

// locate takes a ticket for each record, and forgets the keys that turn out not to be on disk.
func (r *aheadReader) locate() {
	k, s := r.kind, r.kind.store
	r.tickets = r.tickets[:0]
	for i := 0; i < len(r.records); {
		record := &r.records[i]
		record.value = nil // in case the call is being run again
		q := k.search(s.hash(record.key))
		if place, ok := q.lockCandidate(record.key); ok && place.OnDisk() {
			r.tickets = append(r.tickets, s.disk.Ticket(place.Loc()))
			i++
		} else {
			r.records = slices.Delete(r.records, i, i+1)
		}
		q.unlock()
	}
}

// room returns n bytes of the buffer, or nil if it has no more. It is safe for concurrent use.
func (r *aheadReader) room(n int) []byte {
	end := r.used.Add(int64(n))
	if end > int64(len(r.buf)) {
		return nil
	}
	return r.buf[end-int64(n) : end]
}

// keep copies the value of a record that ReadTogether has read.
func (r *aheadReader) keep(i int, head, body []byte) {
	record := &r.records[i]
	if !r.kind.isRecordOf(record.key, head, body) {
		return
	}
	if value := r.room(rawEntry(head).lengthWord().valueLen()); value != nil {
		record.value, record.revision = expandBody(value, body), rawEntry(head).revision()
	}
}

// readAlone reads a record that ReadTogether has passed over.
func (r *aheadReader) readAlone(i int) {
	record, ticket := &r.records[i], r.tickets[i]
	if r.used.Load()+int64(ticket.Loc.MaxLen()) > int64(len(r.buf)) {
		return
	}
	q := r.kind.search(r.kind.store.hash(record.key))
	var reader swap.Reader
	head, ok := q.openRecord(&reader, ticket, record.key, ticket.Loc.MaxLen())
	if !ok {
		return
	}
	value, rev := r.room(head.lengthWord().valueLen()), head.revision()
	if value == nil {
		reader.Close()
	} else if whole := q.readBody(&reader, ticket, value); whole {
		record.value, record.revision = value, rev
	}
}

func (r *aheadReader) Take(dst, key []byte) (e readahead.Entry, ok bool) {
	k, s := r.kind, r.kind.store
	i := slices.IndexFunc(r.records[r.next:], func(record aheadRecord) bool { return bytes.Equal(record.key, key) })
	if i < 0 {
		return e, false
	}
	record, ticket := &r.records[r.next+i], r.tickets[r.next+i]
	r.next += i + 1
	if record.value == nil || len(record.value) > cap(dst)-len(dst) {
		return e, false
	}
	_ = s.callWithRetry(func() error { // Get will meet the error too
		q := k.search(s.hash(key))
		current := q.lockTicket(ticket)
		if current {
			q.cursor.Warm()
		}
		q.unlock()
		ok = current && q.expireOrPromote(ticket, key, record.value, record.revision)
		if !ok {
			return nil
		}
		k.count(statDiskHits)
		e = readahead.Entry{Value: append(dst, record.value...), Version: uint64(record.revision.version)}
		if record.revision.expiry != swap.Never {
			e.Expires = s.storage.Clock().Wall(record.revision.expiry)
		}
		return nil
	})
	return e, ok
}

func (r *aheadReader) Reset() {
	clear(r.records) // so that they do not keep the buffer alive
	r.keys, r.records, r.size, r.next, r.buf = r.keys[:0], r.records[:0], 0, 0, nil
	r.used.Store(0)
}
