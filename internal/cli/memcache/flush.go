package memcache

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/kv"
)

const (
	// noteKind exists while a flush is pending or under way, and its one entry is the time.
	// The kind outlives a kill of a private cache, though the entry may not.
	noteKind = "memcache flush_all"
	noteKey  = "due"

	noFlush = 0
	atOnce  = 1 // a time that has passed, however the clock is set
)

// flusher does flush_all. It records a flush in the store before it starts, and removes the record when it has
// finished. No command runs while a flush is due. So if a server is killed during a flush, the next one finishes it.
type flusher struct {
	cache *swapcache.Cache
	now   func() time.Time
	due   *atomic.Int64 // in the store: nanoseconds since 1970, or noFlush

	mu    sync.Mutex  // held while flushing or scheduling; guards timer
	timer *time.Timer // so that an idle server flushes too, for the store's other users
}

// resume takes up a flush that an earlier server left.
func (f *flusher) resume() error {
	if kind, err := f.cache.Store().Kind(noteKind); err == nil {
		due := int64(atOnce) // if the time is lost, flush now: a late flush would serve stale items
		if note, err := kind.Get(nil, []byte(noteKey)); err == nil && len(note) == 8 {
			due = int64(binary.LittleEndian.Uint64(note))
		}
		f.due.CompareAndSwap(noFlush, due)
	} else if !errors.Is(err, kv.ErrNotFound) {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.arm()
	return f.catchUp()
}

func (f *flusher) isDue(due int64) bool { return due != noFlush && due <= f.now().UnixNano() }

// finishDue makes or waits for a flush that is due. Commands call it before they use the cache.
func (f *flusher) finishDue() error {
	if !f.isDue(f.due.Load()) {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.catchUp()
}

func (f *flusher) catchUp() error {
	if due := f.due.Load(); f.isDue(due) {
		return f.clear(due)
	}
	return nil
}

func (f *flusher) clear(due int64) error {
	if err := f.cache.Clear(); err != nil {
		return err
	}
	if !f.due.CompareAndSwap(due, noFlush) {
		return nil // another server has finished it, or has asked for the next
	}
	return f.settleNote()
}

// settleNote makes the note agree with f.due, which the caller has just changed. Another server may be doing the same,
// and could drop the note of a flush that is newer than its own, so each looks again after it has written.
func (f *flusher) settleNote() (err error) {
	for {
		due := f.due.Load()
		if due == noFlush {
			err = f.cache.Store().DropKind(noteKind)
		} else {
			err = f.note(due)
		}
		switch {
		case f.due.Load() != due, errors.Is(err, kv.ErrDropped):
		case errors.Is(err, kv.ErrNotFound):
			return nil
		default:
			return err
		}
	}
}

// flushAll does the flush_all command.
func (s *Server) flushAll(when exptime) error {
	s.count(flushes, 1)
	if s.opts.NoFlushAll {
		return noFlushAll
	}
	return s.flusher.flush(when.ttl(s.opts.now))
}

// flush empties the cache after a delay, or now if that is not positive. As in memcached, it replaces a pending flush.
func (f *flusher) flush(delay time.Duration) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if delay <= 0 {
		_ = f.note(atOnce) // a full or failed disk must not prevent a flush
		f.due.Store(atOnce)
		return f.clear(atOnce)
	}
	for due := f.now().Add(delay).UnixNano(); ; {
		old := f.due.Load()
		if f.isDue(old) {
			if err := f.clear(old); err != nil {
				return err
			}
			continue
		}
		err := f.note(due)
		if errors.Is(err, kv.ErrDropped) {
			continue // another server has just finished a flush, and dropped the note's kind
		}
		if err != nil {
			return fmt.Errorf("cannot record the flush_all, so try it without a delay: %w", err)
		}
		if f.due.CompareAndSwap(old, due) {
			f.arm()
			return f.settleNote()
		}
	}
}

func (f *flusher) note(due int64) error {
	kind, err := f.cache.Store().CreateKind(noteKind, kv.KindOptions{Kept: true})
	if err != nil {
		return err
	}
	return kind.Set([]byte(noteKey), binary.LittleEndian.AppendUint64(nil, uint64(due)))
}

func (f *flusher) arm() {
	if f.timer != nil {
		f.timer.Stop()
	}
	if due := f.due.Load(); due != noFlush {
		f.timer = time.AfterFunc(time.Unix(0, due).Sub(f.now()), func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			if f.timer == nil {
				return // stop has been called
			}
			if err := f.catchUp(); err == nil { // after a failure, the next command tries again
				f.arm()
			}
		})
	}
}

// stop waits for a flush in progress, and leaves a pending one to the next server.
func (f *flusher) stop() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.timer != nil {
		f.timer.Stop()
		f.timer = nil
	}
}
