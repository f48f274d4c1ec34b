package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

// synthetic stores the data, and reads it back.
func (d *driver) synthetic(ctx context.Context, cfg config, start time.Time) error {
	err := d.eachKey(ctx, "storing", cfg.keys(), newBuffers(cfg, 2), func(i int, key, buf []byte) error {
		return d.cache.Set(key, cfg.values().fill(buf, uint64(i)))
	})
	if err != nil {
		return err
	}
	return d.readBack(ctx, cfg, start, func(i int, value []byte) bool {
		return len(value) == int(cfg.valueSize) && cfg.values().verify(value, uint64(i))
	})
}

// newBuffers returns up to n value buffers, one for each goroutine. They count in the RSS that the demo reports, so
// it returns fewer if they are large.
func newBuffers(cfg config, n size) [][]byte {
	debug.FreeOSMemory() // release the previous phase's buffers
	buffers := make([][]byte, min(max(1<<20/cfg.valueSize, 1), n))
	for i := range buffers {
		buffers[i] = make([]byte, cfg.valueSize)
	}
	return buffers
}

// readBack reads all the data once, and then with a skew until the time is up.
func (d *driver) readBack(ctx context.Context, cfg config, start time.Time, right func(i int, value []byte) bool) error {
	keys, buffers := cfg.keys(), newBuffers(cfg, 8)
	check := func(i int, value []byte, hit bool) {
		if hit {
			d.score(value, right(i, value))
		} else {
			d.lost.Add(1)
		}
	}
	err := d.eachKey(ctx, "verifying", keys, buffers, func(i int, key, buf []byte) error {
		value, err := d.cache.Get(buf[:0], key)
		if err != nil && !errors.Is(err, swapcache.ErrNotFound) {
			return err
		}
		check(i, value, err == nil)
		return nil
	})
	if err != nil {
		return err
	}

	length := max(cfg.duration-time.Since(start), cfg.duration/5)
	d.progress.begin("skewed reads", int64(length))
	d.startTiming()
	zipf, rng, key := workload.NewZipf(keys, 0.99), rand.New(rand.NewPCG(1, 1)), make([]byte, workload.KeyLen)
	for began := time.Now(); time.Since(began) < length && ctx.Err() == nil; {
		i := zipf.Draw(rng)
		value, hit, err := d.timedGet(buffers[0][:0], workload.Key(key, i))
		if err != nil {
			return err
		}
		check(i, value, hit)
		d.countBytes(int(cfg.valueSize), hit)
		d.progress.done.Store(int64(time.Since(began)))
	}
	return ctx.Err()
}

// eachKey calls do for every key, on a goroutine for each buffer.
func (d *driver) eachKey(ctx context.Context, phase string, keys int, buffers [][]byte, do func(i int, key, buf []byte) error) error {
	d.progress.begin(phase, int64(keys))
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var next atomic.Int64
	var wg sync.WaitGroup
	for _, buf := range buffers {
		wg.Go(func() {
			key := make([]byte, workload.KeyLen)
			for i := int(next.Add(1) - 1); i < keys && ctx.Err() == nil; i = int(next.Add(1) - 1) {
				if err := do(i, workload.Key(key, i), buf); err != nil {
					fail(err)
				}
				d.progress.done.Add(1)
			}
		})
	}
	wg.Wait()
	return context.Cause(ctx)
}
