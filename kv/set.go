package kv

import (
	"fmt"
	"math"
	"time"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/swap"
)

// Set stores a copy of value under key. If RAM is full it waits for the disk.
func (k *Kind) Set(key, value []byte) error { return k.SetWithTTL(key, value, 0) }

// SetWithTTL is Set for an entry that expires after ttl. A ttl of zero means the default, which is Forever unless WithDefaultTTL says otherwise.
func (k *Kind) SetWithTTL(key, value []byte, ttl time.Duration) error {
	return k.setWithRetry(key, value, ttl, &writeTerms{})
}

// setWithRetry checks a write's arguments, and runs it as one call on the store. If the call is abandoned after the
// write has taken effect, terms.done keeps it from being made twice.
func (k *Kind) setWithRetry(key, value []byte, ttl time.Duration, terms *writeTerms) error {
	s := k.store
	return s.callWithRetry(func() error {
		if err := checkKey(key); err != nil || terms.done {
			return err
		}
		if err := s.checkValue(value); err != nil {
			return err
		}
		expiry, err := k.expiry(ttl)
		if err != nil {
			return err
		}
		return k.setEntry(key, value, expiry, terms)
	})
}

func (s *Store) checkValue(value []byte) error {
	if int64(len(value)) <= s.maxValue.Load() {
		return nil
	}
	return s.valueError(len(value))
}

func (s *Store) valueError(n int) error {
	return fmt.Errorf("%w: the value is %d B, and the limit is %s: a quarter of Memory, up to %s",
		ErrTooLarge, n, bytesize.Format(s.maxValue.Load()), bytesize.Format(maxValueLen))
}

// Forever is the TTL of an entry that never expires.
const Forever time.Duration = math.MaxInt64

// WithDefaultTTL returns a handle on the same kind, through which a TTL of zero means the given one.
func (k *Kind) WithDefaultTTL(ttl time.Duration) *Kind {
	handle := *k
	handle.defaultTTL = ttl
	return &handle
}

// expiry returns when an entry that is written now with the given TTL expires.
func (k *Kind) expiry(ttl time.Duration) (swap.Time, error) {
	if ttl == 0 {
		ttl = k.defaultTTL
	}
	switch {
	case ttl == 0, ttl == Forever:
		return swap.Never, nil
	case ttl < 0:
		return 0, fmt.Errorf("swapcache: the TTL is %v; it must be positive, or zero for the default", ttl)
	}
	return k.store.now().Add(ttl), nil
}
