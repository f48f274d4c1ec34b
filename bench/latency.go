package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
)

// histogram counts durations by the nanosecond. The last bucket also counts all longer ones.
type histogram [1 << 20]uint32

func (h *histogram) add(d time.Duration) { h[min(int(d), len(h)-1)]++ }

func (h *histogram) quantile(q float64, total int64) float64 {
	ns := 0
	for below := int64(h[0]); float64(below) < q*float64(total); below += int64(h[ns]) {
		ns++
	}
	return float64(ns)
}

// benchLatency times each get of a few keys that stay in RAM. Meanwhile a writer overwrites
// other keys, to keep swapping and compaction busy. For "idle", the writer stops before the timing starts.
func benchLatency(name, dir string) ([]figure, error) {
	const hotKeys, coldSize = 20_000, 4 * kib
	s, err := openOurs(swapcache.Options{Memory: 64 * mib, Dir: dir, Disk: 256 * mib})
	if err != nil {
		return nil, err
	}
	end, err := fillDisk(s, hotKeys, coldSize)
	if err != nil {
		return nil, err
	}
	hot := dataset{store: s, keys: hotKeys, valueSize: 256}
	hot.fill()

	var stop atomic.Bool
	var writer sync.WaitGroup
	stopWriter := func() {
		stop.Store(true)
		writer.Wait()
	}
	defer stopWriter()
	writer.Go(func() {
		c, rng := dataset{store: s, keys: end, valueSize: coldSize}.client(), rand.New(rand.NewPCG(1, 1))
		for !stop.Load() {
			c.set(hotKeys + rng.IntN(end-hotKeys))
		}
	})
	// Wait until compaction is well under way, and keep reading the hot keys so that they stay in RAM.
	deadline := time.Now().Add(time.Minute)
	for s.Stats().Swap.BytesMoved < 64*mib {
		if time.Now().After(deadline) {
			return nil, errors.New("compaction did not start")
		}
		hot.held()
	}
	if name == "idle" {
		stopWriter()
	}
	timeGets(hot, *duration/4)

	before, start := s.Stats(), time.Now()
	times, gets := timeGets(hot, 2**duration)
	after, seconds := s.Stats(), time.Since(start).Seconds()
	// Allow 1 get in 100,000 not to be a RAM hit, which is too few to move p99.9.
	if hits := after.RAMHits - before.RAMHits; hits < gets-gets/100_000 {
		return nil, fmt.Errorf("only %d of %d gets were RAM hits", hits, gets)
	}
	moved := after.Swap.BytesMoved - before.Swap.BytesMoved
	if name != "idle" && moved == 0 {
		return nil, errors.New("compaction did not run; raise -time")
	}
	return []figure{
		{"p50 (ns)", times.quantile(0.5, gets), lower},
		{"p99 (ns)", times.quantile(0.99, gets), lower},
		{"p99.9 (ns)", times.quantile(0.999, gets), lower},
		{"gets that were not RAM hits", float64(gets - (after.RAMHits - before.RAMHits)), forInformation},
		{"swapped out (MiB/s)", float64(after.Swap.BytesOut-before.Swap.BytesOut) / mib / seconds, forInformation},
		{"moved by compaction (MiB/s)", float64(moved) / mib / seconds, forInformation},
	}, nil
}

func timeGets(d dataset, length time.Duration) (times *histogram, gets int64) {
	c, keys, times := d.client(), d.uniform(), new(histogram)
	// One reading of the clock ends a get and starts the next, so every pause is counted in some get.
	for start, last := time.Now(), time.Duration(0); last < length; gets++ {
		c.get(int(keys[gets%int64(len(keys))]))
		now := time.Since(start)
		times.add(now - last)
		last = now
	}
	return times, gets
}
