package kv

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/compress"
	"github.com/swapcache/swapcache/internal/readahead"
	"github.com/swapcache/swapcache/swap"
)

const (
	// maxOverlap is the most goroutines that read for one GetMany. More would keep the device busier, but each blocks a thread.
	maxOverlap = 16
	// cachedRead is the longest that a read from the page cache is expected to take. Slower reads have waited for the
	// device, and are worth overlapping. Goroutines would only slow the faster ones down.
	cachedRead = 30 * time.Microsecond
)

// GetMany returns the keys' values in order, with nil for each that is absent. It reads those on disk at the same time.
// Each key is read at an instant of its own. The other values come with an error too.
func (k *Kind) GetMany(keys [][]byte) ([][]byte, error) {
	b := &batch{kind: k, keys: keys, values: make([][]byte, len(keys))}
	pass, ok := k.store.gate.Enter()
	if !ok {
		return nil, k.store.errClosed()
	}
	// Guess which keys are on disk, without validating the reads: a wrong guess only costs time.
	for i, key := range keys {
		if place, _ := k.index.Peek(k.store.hash(key)); place.OnDisk() {
			b.swapped = append(b.swapped, i)
		}
	}
	overlapping := len(b.swapped) > 1 && k.swaps && k.store.disk.Direct()
	k.store.gate.Leave(pass)

	for i, rest := 0, b.swapped; i < len(keys); i++ {
		if len(rest) > 0 && rest[0] == i {
			rest = rest[1:]
		} else {
			b.get(i)
		}
	}
	if overlapping {
		for some := range slices.Chunk(b.swapped, 4*vfs.MaxTogether) { // a long call would hold up Close and repairs
			_ = k.store.callWithRetry(func() error { b.readTogether(some); return nil }) // Get will meet the error too
		}
		b.swapped = slices.DeleteFunc(b.swapped, func(i int) bool { return b.values[i] != nil })
	}
	readEach(len(b.swapped), overlapping, func(n int) { b.get(b.swapped[n]) })
	return b.values, b.err
}

// batch is the state of one GetMany.
type batch struct {
	kind         *Kind
	keys, values [][]byte
	swapped      []int // positions in keys of those that seemed to be on disk

	failing sync.Once
	err     error
}

func (b *batch) get(i int) {
	value, err := b.kind.Get([]byte{}, b.keys[i])
	switch {
	case err == nil:
		b.values[i] = value
	case !errors.Is(err, ErrNotFound):
		b.failing.Do(func() { b.err = fmt.Errorf("key %d: %w", i, err) })
	}
}

// readTogether reads the records of some of the keys in one batch of I/O. It leaves to Get any key that turns out not
// to be on disk, or whose read fails.
func (b *batch) readTogether(some []int) {
	k, s := b.kind, b.kind.store
	type read struct {
		index    int
		value    []byte
		revision revision
	}
	reads, tickets := make([]read, 0, len(some)), make([]swap.Ticket, 0, len(some))
	for _, i := range some {
		q := k.search(s.hash(b.keys[i]))
		if place, ok := q.lockCandidate(b.keys[i]); ok && place.OnDisk() && b.values[i] == nil {
			reads, tickets = append(reads, read{index: i}), append(tickets, s.disk.Ticket(place.Loc()))
			q.cursor.Warm()
		}
		q.unlock()
	}
	s.disk.ReadTogether(k.owner, tickets, func(n int, head, body []byte) {
		if r := &reads[n]; k.isRecordOf(b.keys[r.index], head, body) {
			r.value, r.revision = storedValue(head, body), rawEntry(head).revision()
		}
	})
	for n, r := range reads {
		key := b.keys[r.index]
		if r.value == nil {
			continue
		}
		q := k.search(s.hash(key))
		live := q.expireOrPromote(tickets[n], key, r.value, r.revision)
		if live {
			b.values[r.index] = r.value
			k.count(statDiskHits)
		}
	}
}

// storedValue returns a copy of a record's value, or nil if it is compressed and ill formed.
func storedValue(head rawEntry, body []byte) []byte {
	size := head.lengthWord().valueLen()
	if size == len(body) {
		return bytes.Clone(body) // which does not zero it first
	}
	return expandBody(make([]byte, size), body)
}

// expandBody fills value from a record's body and returns it. It returns nil if the body is compressed and ill formed.
func expandBody(value, body []byte) []byte {
	if len(value) == len(body) {
		copy(value, body)
	} else if wellFormed := compress.Expand(value, body); !wellFormed {
		return nil
	}
	return value
}

// readEach calls read for each number below n. It overlaps the calls on several goroutines: from the start if told to,
// and otherwise once they have turned out to wait for the device.
func readEach(n int, overlapping bool, read func(i int)) {
	if n == 0 {
		return
	}
	var taken atomic.Int64
	var helpers sync.WaitGroup
	readNext := func() (more bool) {
		i := int(taken.Add(1))
		if i <= n {
			read(i - 1)
		}
		return i < n
	}
	readRest := func() {
		for readNext() {
			continue
		}
	}
	for began := time.Now(); !overlapping && readNext(); {
		overlapping = time.Since(began) > time.Duration(taken.Load())*cachedRead
	}
	for range min(n-int(taken.Load()), maxOverlap) - 1 {
		helpers.Go(readRest)
	}
	readRest()
	helpers.Wait()
}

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
	if record.value == nil {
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
