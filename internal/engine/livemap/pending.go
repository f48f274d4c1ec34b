package livemap

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/region"
)

// Fingerprint is 32 bits of the hash of a record's key. Keys that share one only wait for each other.
type Fingerprint uint32

const pendingShards = 64

// pendingKeys is the keys whose dropped records may still have their bits set, by the batch that will clear those.
// At most two batches are unfinished at any time, so odd and even ones take turns at two lists.
type pendingKeys struct {
	latest atomic.Uint64 // the highest batch in any list. It spares most callers a lock
	_      [region.LineSize]byte
	shards [pendingShards]struct {
		mu    sync.Mutex
		lists [2]keyList
		_     [2*region.LineSize - 72]byte
	}
}

type keyList struct {
	batch uint64
	keys  []Fingerprint
}

// add notes that a key waits for a batch that has been begun or is the next. It returns how many keys would be waiting for
// that batch if all shards were like this one. A list keeps room for its share of usual keys.
func (p *pendingKeys) add(key Fingerprint, batch uint64, usual int) int {
	for latest := p.latest.Load(); latest < batch && !p.latest.CompareAndSwap(latest, batch); {
		latest = p.latest.Load()
	}
	s := &p.shards[key%pendingShards]
	s.mu.Lock()
	defer s.mu.Unlock()
	list := &s.lists[batch%2]
	if list.batch < batch { // it is at least two behind, and so has been written
		list.batch, list.keys = batch, list.keys[:0]
		if cap(list.keys) > 4*usual/pendingShards {
			list.keys = nil
		}
	}
	list.keys = append(list.keys, key)
	return len(list.keys) * pendingShards
}

// has reports whether a key is waiting for a batch after the given one.
func (p *pendingKeys) has(key Fingerprint, written uint64) bool {
	if p.latest.Load() <= written {
		return false
	}
	s := &p.shards[key%pendingShards]
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, list := range &s.lists {
		if list.batch > written && slices.Contains(list.keys, key) {
			return true
		}
	}
	return false
}
