package kv

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/swapcache/swapcache/blockstack"
)

// Version tells one write of a key from the others, through swapping and deletes. It is never zero.
// Compare versions for equality only: they do not rise, and they come round again after 2^38 writes to a store.
type Version uint64

// SetIfAbsent is SetWithTTL if the key has no value, which it reports.
func (k *Kind) SetIfAbsent(key, value []byte, ttl time.Duration) (stored bool, err error) {
	return k.CompareAndSwap(key, value, 0, ttl)
}

// CompareAndSwap is SetWithTTL if the key's value still has the given version, which it reports.
// Version zero stands for no value.
func (k *Kind) CompareAndSwap(key, value []byte, version Version, ttl time.Duration) (swapped bool, err error) {
	terms := writeTerms{when: sameVersion, expect: revision{version: version}}
	err = k.setWithRetry(key, value, ttl, &terms)
	return terms.done, err
}

// Replace is CompareAndSwap for a value that keeps its expiry. There must be one to replace.
func (k *Kind) Replace(key, value []byte, version Version) (replaced bool, err error) {
	s, terms := k.store, writeTerms{when: sameRevision}
	err = s.callWithRetry(func() error {
		err := cmp.Or(checkKey(key), s.checkValue(value))
		for err == nil && !terms.done {
			terms.expect, err = k.currentRevision(key)
			if version == 0 || terms.expect.version != version {
				break
			}
			err = k.setEntry(key, value, terms.expect.expiry, &terms)
		}
		return err
	})
	return terms.done, err
}

// currentRevision returns the key's revision, which is zero if the key is absent.
func (k *Kind) currentRevision(key []byte) (revision, error) {
	q := k.search(k.store.hash(key))
	place, _ := q.lockSlot(key)
	defer q.unlock()
	return q.revisionOf(place), cmp.Or(q.obstacle(), q.lost)
}

// CompareAndDelete is Delete if the key's value still has the given version, which it reports.
// Version zero stands for no value, and makes a miss final: a cache's entry that is out of reach on disk is dropped.
func (k *Kind) CompareAndDelete(key []byte, version Version) (matched bool, err error) {
	terms := writeTerms{when: sameVersion, expect: revision{version: version}, dropsUnreadable: version == 0}
	err = k.deleteWithRetry(key, &terms)
	return terms.done, err
}

// Add adds delta to the key's value in one step, and returns the sum. The value is an int64 in
// decimal text, and keeps its expiry. An absent key counts as zero, and gets the default TTL. Any other value, or an overflow, is an error.
func (k *Kind) Add(key []byte, delta int64) (sum int64, err error) {
	terms := writeTerms{when: sameRevision}
	err = k.store.callWithRetry(func() error {
		err := checkKey(key)
		for err == nil && !terms.done {
			err = k.tryAdd(key, delta, &sum, &terms)
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	return sum, nil
}

// tryAdd reads the number, and writes the sum if the entry has not changed meanwhile. It sets *sum before it writes,
// because the call can be abandoned after the write has taken effect.
func (k *Kind) tryAdd(key []byte, delta int64, sum *int64, terms *writeTerms) error {
	var buf [24]byte
	q := k.search(k.store.hash(key))
	q.writing = true
	text, rev, outcome := q.appendValue(buf[:0], key)
	var old int64
	var err error
	expiry := rev.expiry
	if outcome == statMisses {
		err = q.missError()
		if !errors.Is(err, ErrNotFound) {
			return err
		}
		expiry, err = k.expiry(0)
		if err != nil {
			return err
		}
	} else {
		old, err = strconv.ParseInt(string(text), 10, 64)
		if err != nil {
			return fmt.Errorf("swapcache: add: the value, %.32q, is not an int64 in decimal", string(text))
		}
	}
	*sum = old + delta
	if (*sum > old) != (delta > 0) {
		return fmt.Errorf("swapcache: add %d to %d: the sum overflows an int64", delta, old)
	}
	terms.expect = rev
	return k.setEntry(key, strconv.AppendInt(buf[:0], *sum, 10), expiry, terms)
}

// Touch makes the key expire after ttl; zero is the default. The value and its version stay.
// It returns ErrNotFound for an absent key.
func (k *Kind) Touch(key []byte, ttl time.Duration) error {
	s, terms := k.store, writeTerms{when: sameRevision, keepVersion: true}
	return s.callWithRetry(func() error {
		expiry, err := k.expiry(ttl)
		err = cmp.Or(checkKey(key), err)
		for err == nil && !terms.done {
			var block blockstack.Ref
			block, _, err = k.pinValue(key, true)
			if err == nil {
				terms.expect, terms.role = s.entryAt(block).revision(), s.entryAt(block).role()
				write := func() error { return k.setEntry(key, s.entryAt(block).value(), expiry, &terms) }
				if terms.role == descriptorRole {
					err = k.withObjectMemory(0, write)
				} else {
					err = write()
				}
				s.heap.Unpin(block)
			}
		}
		return err
	})
}
