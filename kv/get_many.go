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
	if wellFormed := compress.Expand(value, body); !wellFormed {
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
