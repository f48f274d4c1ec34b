package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/cli/trace"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/kv"
)

// traceClock is a clock.Source that shows the time of the request in hand, so that TTLs run out as they did in the trace.
type traceClock struct{ elapsed atomic.Int64 }

func (c *traceClock) Monotonic() time.Duration { return time.Duration(c.elapsed.Load()) }

func (c *traceClock) Both() (clock.Time, time.Duration) {
	const start clock.Time = 1e18 // any date will do; this one is in 2001
	elapsed := c.Monotonic()
	return start.Add(elapsed), elapsed
}

// replayer makes a trace's requests of a cache. A value is made from its
// key and its length, so a hit is verified without a record of what was stored.
type replayer struct {
	*driver
	kind    *kv.Kind
	clock   *traceClock
	largest int64 // value that the cache takes
	values  values
	buf     []byte
}

func (r *replayer) replay(ctx context.Context, pass *tracePass) error {
	r.startTiming()
	for ctx.Err() == nil {
		req, err := pass.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%s: %w", pass.name, err)
		}
		r.progress.done.Store(pass.read.Load())
		r.clock.elapsed.Store(int64(req.Time))
		for i := 0; i < req.Count && ctx.Err() == nil; i++ {
			if err := r.do(req); err != nil {
				return fmt.Errorf("%s: %s: %w", pass.name, pass.Where(req), err)
			}
		}
	}
	return ctx.Err()
}

func (r *replayer) do(req trace.Request) error {
	switch req.Op {
	case trace.Read:
		return r.read(req)
	case trace.Delete:
		r.deletes++
		return r.kind.Delete(req.Key)
	}
	r.writes++
	if req.Op == trace.Set {
		return r.set(req)
	}
	return r.writeConditionally(req)
}

// read is a get, followed by a set after a miss, as an application would load the value and store it.
func (r *replayer) read(req trace.Request) (err error) {
	var hit bool
	r.buf, hit, err = r.timedGet(r.buf[:0], req.Key)
	r.countBytes(req.Size, hit)
	if hit {
		r.score(r.buf, r.values.verify(r.buf, xxhash.Sum64(req.Key)))
	}
	if hit || err != nil || req.NoValue {
		return err
	}
	return r.set(req)
}

func (r *replayer) set(req trace.Request) error {
	if int64(req.Size) > r.largest {
		return r.refuse(req.Key)
	}
	return r.kind.SetWithTTL(req.Key, r.value(req.Key, int64(req.Size)), req.TTL)
}

// writeConditionally does the writes that depend on whether the key has a value. Stat tells that without counting as a read.
func (r *replayer) writeConditionally(req trace.Request) error {
	old, err := r.kind.Stat(req.Key)
	found := err == nil
	switch {
	case !found && !errors.Is(err, kv.ErrNotFound):
		return err
	case found == (req.Op == trace.Add):
		return nil
	case req.Op == trace.Add, req.Op == trace.Replace:
		return r.set(req)
	}
	size := old.Size
	if req.Op == trace.Append {
		size += int64(req.Size)
	}
	if size > r.largest {
		return r.refuse(req.Key)
	}
	_, err = r.kind.Replace(req.Key, r.value(req.Key, size), old.Version)
	return err
}

// refuse counts a value that is too large. The key's old value must not be served in its place.
func (r *replayer) refuse(key []byte) error {
	r.tooLarge++
	return r.kind.Delete(key)
}

func (r *replayer) value(key []byte, size int64) []byte {
	r.buf = slices.Grow(r.buf[:0], int(size))[:size]
	return r.values.fill(r.buf, xxhash.Sum64(key))
}
