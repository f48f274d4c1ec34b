package kv

import (
	"fmt"
	"time"

	"github.com/swapcache/swapcache/internal/bytesize"
	"github.com/swapcache/swapcache/internal/clock"
)

// Set stores a copy of value under key. If RAM is full it waits for the disk.
func (k *Kind) Set(key, value []byte) error { return k.SetWithTTL(key, value, 0) }

// SetWithTTL is Set for an entry that expires after ttl. A ttl of zero means never.
func (k *Kind) SetWithTTL(key, value []byte, ttl time.Duration) error {
	return k.set(key, value, ttl, &change{})
}

func (k *Kind) set(key, value []byte, ttl time.Duration, c *change) error {
	s := k.store
	return s.call(func() error {
		if err := checkKey(key); err != nil || c.done {
			return err
		}
		if err := s.checkValue(value); err != nil {
			return err
		}
		expiry, err := s.expiry(ttl)
		if err != nil {
			return err
		}
		return k.put(key, value, expiry, c)
	})
}

func (s *Store) checkValue(value []byte) error {
	if len(value) <= s.maxValue {
		return nil
	}
	return s.valueError(len(value))
}

func (s *Store) valueError(n int) error {
	return fmt.Errorf("%w: the value is %d B, and the limit is %s: a quarter of Memory, up to %s",
		ErrTooLarge, n, bytesize.Format(s.maxValue), bytesize.Format(maxValueLen))
}

func (s *Store) expiry(ttl time.Duration) (clock.Time, error) {
	switch {
	case ttl == 0:
		return clock.Never, nil
	case ttl < 0:
		return 0, fmt.Errorf("swapcache: the TTL is %v; it must be positive, or zero for none", ttl)
	}
	return s.now().Add(ttl), nil
}

// Delete removes the key, if it is there.
func (k *Kind) Delete(key []byte) error { return k.delete(key, &change{}) }

func (k *Kind) delete(key []byte, c *change) error {
	return k.store.call(func() error {
		if err := checkKey(key); err != nil || c.done {
			return err
		}
		q := k.search(k.store.hash(key))
		old, found := q.find(key)
		if err := q.obstacle(); err != nil {
			q.unlock()
			return err
		}
		if found && c.allowed(&q, old) {
			c.done = true
			k.store.outdate(old)
			k.remove(&q.cursor, deletes)
		}
		q.unlockAndResize()
		return nil
	})
}
