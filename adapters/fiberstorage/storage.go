// Package fiberstorage keeps the state of Fiber's middleware, such as sessions, rate limits and cached responses,
// in swapcache. Its Storage satisfies fiber.Storage in both v2 and v3, without importing either.
package fiberstorage

import (
	"context"
	"errors"
	"time"

	"github.com/swapcache/swapcache/kv"
)

// Storage is a fiber.Storage. It is safe for concurrent use.
//
// The methods that take a context return its error if it has ended, and otherwise run to the end.
type Storage struct{ kind *kv.Kind }

// New returns a Storage over a kind: a Cache's own, from its Kind method, or one from its store's CreateKind.
func New(kind *kv.Kind) *Storage { return &Storage{kind} }

// Get returns a copy of the key's value, or nil and no error if it has none.
func (s *Storage) Get(key string) ([]byte, error) {
	if key == "" {
		return nil, nil
	}
	value, err := s.kind.Get(nil, []byte(key))
	return value, ignoreAbsence(err)
}

// Set stores a copy of value for ttl. Zero is for ever, whatever the cache's default TTL, and a negative ttl deletes
// the key. As Fiber requires, an empty key or value is ignored.
func (s *Storage) Set(key string, value []byte, ttl time.Duration) error {
	switch {
	case key == "" || len(value) == 0:
		return nil
	case ttl < 0:
		return s.Delete(key)
	case ttl == 0:
		ttl = kv.Forever
	}
	return s.kind.SetWithTTL([]byte(key), value, ttl)
}

// Delete removes the key. It returns nil for an absent one.
func (s *Storage) Delete(key string) error {
	if key == "" {
		return nil
	}
	return ignoreAbsence(s.kind.Delete([]byte(key)))
}

// ignoreAbsence returns nil if an error says that a key has no value.
// Keys come from clients, and one that is too long to be stored is as absent as any other.
func ignoreAbsence(err error) error {
	if errors.Is(err, kv.ErrNotFound) || errors.Is(err, kv.ErrTooLarge) {
		return nil
	}
	return err
}

// Reset deletes every entry of the kind, including those that were not stored through s.
func (s *Storage) Reset() error { return s.kind.Clear() }

// Close does nothing. Others may be using the cache, so whoever opened it must close it.
func (s *Storage) Close() error { return nil }

// GetWithContext is Get, for Fiber v3.
func (s *Storage) GetWithContext(ctx context.Context, key string) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return s.Get(key)
}

// SetWithContext is Set, for Fiber v3.
func (s *Storage) SetWithContext(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.Set(key, value, ttl)
}

// DeleteWithContext is Delete, for Fiber v3.
func (s *Storage) DeleteWithContext(ctx context.Context, key string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.Delete(key)
}

// ResetWithContext is Reset, for Fiber v3.
func (s *Storage) ResetWithContext(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.Reset()
}
