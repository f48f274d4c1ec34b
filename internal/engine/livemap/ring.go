package livemap

import (
	"slices"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/peers"
)

// ring is a Durable's queue. Changes are numbered from 1, and one is queued by the store that moves the tail past it.
// It stays in the ring until it is done, so a batch that a death has cut short is simply written again.
type ring struct {
	*ringState
	entries []RingEntry
	peers   *peers.Group
}

type ringState struct {
	mu   lock.Mutex    // held to add a change; guards suspensions
	tail atomic.Uint64 // the last change that is queued
	done atomic.Uint64 // the last that has been written, and synced if need be
	// latest has the last invalidation of the keys that fall on each cell. Each leads to the one before, as in a chained hash table.
	latest      [1024]atomic.Uint64
	suspensions [64]suspensionList
}

// suspensionList is the suspended records that fall on it. Those for which it has no room are only counted.
type suspensionList struct {
	listed   [8]suspension
	unlisted int
}

// suspension names a record. The zero one is none.
type suspension struct{ generation, bit uint64 }

// RingEntry is one change in a Durable's queue.
type RingEntry struct {
	bits     Bits
	key      Fingerprint // for opInvalidate
	op       op
	previous uint16 // for opInvalidate: how far back the last one in its cell is, or 0 if that is done
}

// MaxRingEntries is the longest that a Durable's queue may be.
const MaxRingEntries = 1 << 15

type op uint8

const (
	opSet            op = iota
	opSetAgain          // unless it is suspended
	opClear             // of a record that is about to be overwritten
	opInvalidate        // of one that has been dropped
	opClearAfterSets    // of one that has been copied. The copy's bit must reach the device first
)

func (o op) sets() bool { return o <= opSetAgain }

// opMask has a bit for each op.
type opMask uint8

func (s opMask) has(o op) bool  { return s&(1<<o) != 0 }
func (s opMask) needSync() bool { return s&^(1<<opSet) != 0 }

type addResult uint8

const (
	added          addResult = iota // or it sets a bit that is suspended, and has been dropped
	maybeSuspended                  // it has been dropped, though its bit may not be
	full
)

func (r ring) at(number uint64) *RingEntry { return &r.entries[number&uint64(len(r.entries)-1)] }

func (r ring) add(e RingEntry) addResult {
	r.mu.LockOrAbandon(r.peers)
	defer r.mu.Unlock()
	if e.op == opSetAgain {
		list, s := r.suspensionsOf(e.bits)
		if slices.Contains(list.listed[:], s) {
			return added
		}
		if list.unlisted > 0 {
			return maybeSuspended
		}
	}
	number, done := r.tail.Load()+1, r.done.Load()
	if number-done > uint64(len(r.entries)) {
		return full
	}
	latest := &r.latest[e.key%Fingerprint(len(r.latest))]
	if last := latest.Load(); e.op == opInvalidate && last > done {
		e.previous = uint16(number - last)
	}
	*r.at(number) = e
	r.tail.Store(number)
	if e.op == opInvalidate {
		latest.Store(number) // a death before this leaves the record in the index, where a write of its key will find it
	}
	return added
}

// invalidates reports whether an invalidation of the key is queued.
func (r ring) invalidates(key Fingerprint) bool {
	latest := &r.latest[key%Fingerprint(len(r.latest))]
	if latest.Load() <= r.done.Load() {
		return false
	}
	r.mu.LockOrAbandon(r.peers)
	defer r.mu.Unlock()
	for number := latest.Load(); number > r.done.Load(); {
		e := r.at(number)
		if e.key == key {
			return true
		}
		if e.previous == 0 {
			break
		}
		number -= uint64(e.previous)
	}
	return false
}

// copyTo fills b with the changes that are not done, and returns the last one's number. Only the writer of a batch may call it.
func (r ring) copyTo(b *batch) (end uint64, ops opMask) {
	b.changes, end = b.changes[:0], r.tail.Load()
	for number := r.done.Load() + 1; number <= end; number++ {
		e := r.at(number)
		ops |= 1 << e.op
		c := change{Address: e.bits.Address, clear: e.bits.Mask}
		if e.op.sets() {
			c.set, c.clear = c.clear, 0
		}
		b.changes, _ = appendChange(b.changes, c)
	}
	return end, ops
}

func (r ring) suspensionsOf(b Bits) (*suspensionList, suspension) {
	s := suspension{b.Generation, format.Mix(uint64(b.Offset)) ^ uint64(b.Mask)}
	return &r.suspensions[format.Mix(s.bit)>>32%uint64(len(r.suspensions))], s
}

func (r ring) suspend(b Bits) {
	r.mu.LockOrAbandon(r.peers)
	defer r.mu.Unlock()
	list, s := r.suspensionsOf(b)
	if i := slices.Index(list.listed[:], suspension{}); i >= 0 {
		list.listed[i] = s
	} else {
		list.unlisted++
	}
}

func (r ring) resume(b Bits) {
	r.mu.LockOrAbandon(r.peers)
	defer r.mu.Unlock()
	list, s := r.suspensionsOf(b)
	if i := slices.Index(list.listed[:], s); i >= 0 {
		list.listed[i] = suspension{}
	} else {
		list.unlisted--
	}
}

// repair ends every suspension, and reports whether it has named them all.
func (r ring) repair(suspended func(generation uint64)) (all bool) {
	r.mu.Reset()
	all = true
	for i := range r.suspensions {
		list := &r.suspensions[i]
		for _, s := range list.listed {
			if s != (suspension{}) {
				suspended(s.generation)
			}
		}
		all = all && list.unlisted == 0
		*list = suspensionList{}
	}
	return all
}
