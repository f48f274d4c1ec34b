package memcache

import (
	"bytes"
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
)

// This file is the one place where the server writes a value, and what it knows about cas uniques.

// casCheck is a command's condition on an item's cas unique. The zero value is no condition.
type casCheck struct {
	wanted bool
	unique uint64
}

// casUnlessZero returns the condition of a command in which a unique of zero means none.
func casUnlessZero(unique uint64) casCheck { return casCheck{unique != 0, unique} }

// unique returns the cas unique for a version. It is never zero, and that of version zero matches no item.
func (s *Server) unique(version swapcache.Version) uint64 { return s.casBase + uint64(version) }

// conflicts reports whether an item fails a condition. An item that has been won has two uniques for the same data:
// the one that clients are given, and the entry's own, which the dumps show.
func (s *Server) conflicts(check casCheck, it *item) bool {
	return check.wanted && check.unique != s.unique(it.uniqueVersion()) && check.unique != s.unique(it.version)
}

// write is a value to be stored, and on what terms.
type write struct {
	key, value []byte
	ttl        time.Duration // if it is past, the key is deleted instead
	keepTTL    bool          // ttl is ignored, and the old entry's expiry stays
	over       *item         // what the key must still hold; nil for an unconditional write

	needsUnique bool
}

// put makes a write, and reports whether its terms held. If they did and it was asked to, it returns the new unique.
func (s *Server) put(w *write) (done bool, unique uint64, err error) {
	ticket := s.writers.enter(w.key)
	defer ticket.leave()
	switch {
	case w.keepTTL:
		done, err = s.cache.Replace(w.key, w.value, w.over.version)
	case w.over != nil && w.ttl == past:
		done, err = s.cache.CompareAndDelete(w.key, w.over.version)
	case w.over != nil:
		done, err = s.cache.CompareAndSwap(w.key, w.value, w.over.version, w.ttl)
	case w.ttl == past:
		done, err = true, s.cache.Delete(w.key)
	default:
		done, err = true, s.cache.SetWithTTL(w.key, w.value, w.ttl)
	}
	if !done || err != nil {
		return false, 0, err
	}
	if w.needsUnique {
		unique = s.unique(s.versionWritten(w, ticket))
	}
	return true, unique, nil
}

// versionWritten returns the version that a write has just made, which the cache does not tell. It returns zero if the
// value has gone already. It must never return the version of another client's value, or a cas with it would overwrite
// a value that its sender has not seen.
//
// Comparing the value settles that, but counts as a read, and so would make every such write look hot to the eviction
// policy. It is therefore done only if another writer may have been at work.
func (s *Server) versionWritten(w *write, ticket writerTicket) swapcache.Version {
	if s.opts.SoleWriter {
		info, _ := s.cache.Stat(w.key) // with an error, the version is zero
		if ticket.alone() {
			return info.Version
		}
	}
	ref, err := s.cache.Acquire(w.key)
	if err != nil {
		return 0
	}
	defer ref.Release()
	if !bytes.Equal(ref.Value(), w.value) {
		return 0
	}
	return ref.Version()
}

// writerTable lets a writer find out that no other in this server has touched its key. Keys share its words by hash.
// In each word, bits 32-63 count the writes that have begun, and bits 0-31 those that have not ended.
type writerTable struct {
	seed  maphash.Seed
	words [1024]atomic.Uint64
}

// writerTicket is one write's entry in a writerTable.
type writerTicket struct {
	word    *atomic.Uint64
	entered uint64 // the word just after this write began
}

func (t *writerTable) enter(key []byte) writerTicket {
	word := &t.words[maphash.Bytes(t.seed, key)%uint64(len(t.words))]
	return writerTicket{word, word.Add(1<<32 | 1)}
}

// alone reports whether no other write was under way when this one began, and none has begun since.
func (t writerTicket) alone() bool { return uint32(t.entered) == 1 && t.word.Load() == t.entered }

func (t writerTicket) leave() { t.word.Add(^uint64(0)) }
