package kv

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"github.com/swapcache/swapcache/swap"
)

// Loader fetches a value that is missing, and says how long to keep it; zero is the default.
// Its context has the first caller's values, and ends when every caller has given up.
type Loader func(ctx context.Context) (value []byte, ttl time.Duration, err error)

// GetOrLoad is Get, except that on a miss it calls load, and stores what that returns.
//
// However many of this process's callers want the key, there is one load, on a goroutine of its own. Each
// caller stops waiting when its own ctx ends. An error, or a panic as an error, goes to all and is not stored.
// A write of the key during the load, by any process, wins: what was loaded is then not stored, and later callers do not get it.
// If the value cannot be stored, it is returned with the error.
//
// With more keys loading at once than one for each 16 KiB of Memory, or than 8,000, a load may be repeated, or not stored.
func (k *Kind) GetOrLoad(ctx context.Context, dst, key []byte, load Loader) ([]byte, error) {
	out, err := k.Get(dst, key)
	if !errors.Is(err, ErrNotFound) {
		return out, err
	} else if err := ctx.Err(); err != nil {
		return dst, err
	}
	f, err := k.board(ctx, key, load)
	if err != nil {
		return dst, err
	}
	select {
	case <-f.done:
		return append(dst, f.value...), f.err
	case <-ctx.Done():
		k.store.flights.leave(f)
		return dst, ctx.Err()
	}
}

// flights is this process's loads in progress.
type flights struct {
	mu   sync.Mutex
	byID map[flightID]*flight
}

type flightID struct {
	store *Store
	owner swap.Owner
	key   string
}

type flight struct {
	id      flightID
	watch   watch
	cancel  context.CancelFunc
	waiting int // guarded by flights.mu

	done  chan struct{} // closed once the rest is set
	value []byte
	err   error
}

// board returns the key's flight, and starts one if none is still good.
func (k *Kind) board(ctx context.Context, key []byte, load Loader) (*flight, error) {
	s := k.store
	id := flightID{s, k.owner, string(key)}
	if ctx.Value(id) != nil {
		return nil, fmt.Errorf("swapcache: the load of %.100q needs that key itself", id.key)
	}
	pass, ok := s.gate.Enter()
	if !ok {
		return nil, ErrClosed
	}
	defer s.gate.Leave(pass)
	s.flights.mu.Lock()
	defer s.flights.mu.Unlock()
	f := s.flights.byID[id]
	if f == nil || !f.watch.unbroken() {
		f = &flight{id: id, watch: s.watches.begin(s.hash(key), k.owner), done: make(chan struct{})}
		ctx, f.cancel = context.WithCancel(context.WithValue(context.WithoutCancel(ctx), id, true))
		s.flights.byID[id] = f
		go k.fly(ctx, f, load)
	}
	f.waiting++
	return f, nil
}

func (fs *flights) leave(f *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f.waiting--; f.waiting == 0 {
		fs.remove(f)
	}
}

func (fs *flights) remove(f *flight) {
	if f.cancel(); fs.byID[f.id] == f {
		delete(fs.byID, f.id)
	}
}

func (k *Kind) fly(ctx context.Context, f *flight, load Loader) {
	s, returned := k.store, false
	defer func() {
		if !returned {
			f.value, f.err = nil, fmt.Errorf("swapcache: the load of %.100q panicked: %v\n%s", f.id.key, recover(), debug.Stack())
		}
		s.flights.mu.Lock()
		s.flights.remove(f)
		s.flights.mu.Unlock()
		s.unwatch(f.watch)
		close(f.done)
	}()
	f.value, f.err = k.loadAndStore(ctx, []byte(f.id.key), &f.watch, load)
	returned = true
}

func (s *Store) unwatch(w watch) {
	if pass, ok := s.gate.Enter(); ok {
		w.end()
		s.gate.Leave(pass)
	}
}

func (k *Kind) loadAndStore(ctx context.Context, key []byte, w *watch, load Loader) ([]byte, error) {
	// Another flight may have landed since the caller's miss. Its value may go again unwatched, as
	// by expiring, so it is read for the callers only once no more of them can board.
	if _, err := k.lookAgain(key); !errors.Is(err, ErrNotFound) {
		k.store.unwatch(*w)
		if value, err := k.lookAgain(key); !errors.Is(err, ErrNotFound) {
			return value, err
		}
	}
	value, ttl, err := load(ctx)
	if err != nil {
		return nil, err
	}
	c := change{when: sameVersion, watch: w}
	if err := k.set(key, value, ttl, &c); err != nil || c.done {
		return value, err
	}
	k.store.unwatch(*w)
	if newer, err := k.lookAgain(key); err == nil {
		return newer, nil
	}
	return value, nil
}

// lookAgain is a Get that is not counted.
func (k *Kind) lookAgain(key []byte) (value []byte, err error) {
	err = k.store.call(func() error {
		q := k.search(k.store.hash(key))
		var where counter
		if value, _, where = q.read(nil, key); where == misses {
			return q.missing()
		}
		return nil
	})
	return value, err
}
