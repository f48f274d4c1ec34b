package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/workload"
)

// synthetic stores the data, reads all of it back once, and then reads it with a skew until the time is up.
func (d *driver) synthetic(ctx context.Context, cfg config, start time.Time) error {
	keys := int(cfg.data / cfg.valueSize)
	// Each goroutine's buffer counts in the RSS on show.
	workers := int(min(max(1<<20/cfg.valueSize, 1), 8))
	buffers := make([][]byte, workers)
	for i := range buffers {
		buffers[i] = make([]byte, cfg.valueSize)
	}
	check := func(i int, value []byte, hit bool) {
		switch {
		case !hit:
			d.lost.Add(1)
		case len(value) != int(cfg.valueSize):
			d.mismatches.Add(1)
		default:
			d.verify(value, uint64(i))
		}
	}

	err := d.eachKey(ctx, "storing", keys, buffers[:min(workers, 2)], func(i int, key, buf []byte) error {
		return d.cache.Set(key, workload.Fill(buf, uint64(i)))
	})
	if err != nil {
		return err
	}
	err = d.eachKey(ctx, "verifying", keys, buffers, func(i int, key, buf []byte) error {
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
	for began := time.Now(); time.Since(began) < length && ctx.Err() == nil; d.progress.done.Store(int64(time.Since(began))) {
		i := zipf.Draw(rng)
		value, hit, err := d.timedGet(buffers[0][:0], workload.Key(key, i))
		if err != nil {
			return err
		}
		check(i, value, hit)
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
