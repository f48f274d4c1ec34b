// Package httpstorage keeps an HTTP client's cached responses in swapcache. Its Storage
// satisfies the Cache interface of github.com/gregjones/httpcache, without importing that.
package httpstorage

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/kv"
)

// Storage is an httpcache.Cache. It is safe for concurrent use.
//
// The interface has no errors, so a failure is a miss. It is logged to slog.Default, at most once a minute.
type Storage struct {
	kind       *kv.Kind
	lastLogged atomic.Pointer[time.Time]
}

// New returns a Storage over a kind: a Cache's own, from its Kind method, or one from its store's CreateKind.
func New(kind *kv.Kind) *Storage { return &Storage{kind: kind} }

// Get returns a copy of the response that is stored under key, and whether there is one.
func (s *Storage) Get(key string) (response []byte, ok bool) {
	response, err := s.kind.Get(nil, []byte(key))
	s.log("get", err)
	return response, err == nil
}

// Set stores a copy of response, for the kind's default TTL. If it cannot, as when
// the response is too large, it deletes the one that this was to replace.
func (s *Storage) Set(key string, response []byte) {
	if err := s.kind.Set([]byte(key), response); err != nil {
		s.log("set", err)
		s.Delete(key)
	}
}

// Delete removes the response that is stored under key, if there is one.
func (s *Storage) Delete(key string) { s.log("delete", s.kind.Delete([]byte(key))) }

// log reports a failure of the cache. It leaves the key out, because a URL can hold a secret.
func (s *Storage) log(call string, err error) {
	if err == nil || errors.Is(err, kv.ErrNotFound) || errors.Is(err, kv.ErrTooLarge) {
		return
	}
	now, last := time.Now(), s.lastLogged.Load()
	if last != nil && now.Sub(*last) < time.Minute {
		return
	}
	if first := s.lastLogged.CompareAndSwap(last, &now); first {
		slog.Warn("swapcache: the HTTP cache has failed", "call", call, "err", err)
	}
}
