package main

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/swapcache/swapcache"
)

// cache is what the demo needs of a swapcache.Cache.
type cache interface {
	Set(key, value []byte) error
	Get(dst, key []byte) ([]byte, error)
	Stats() swapcache.Stats
}

// driver puts a load on a cache and keeps the score.
type driver struct {
	cache    cache
	progress *progress

	verified, mismatches atomic.Int64 // the bytes that were read back right, and the values that were wrong
	lost                 atomic.Int64 // reads that missed a value that was stored

	// Of the timed reads, which one goroutine makes.
	ram, ssd            *hdrhistogram.Histogram // nanoseconds
	misses, tooLarge    int64
	diskHits            int64 // the cache's count after the last timed read
	readBytes, hitBytes int64 // that the reads asked for, and that the hits did

	// Of a trace.
	writes, deletes int64

	// Of the worker processes.
	kills   int64
	slowest time.Duration
}

func newDriver(c cache, p *progress) *driver {
	histogram := func() *hdrhistogram.Histogram { return hdrhistogram.New(1, int64(time.Minute), 2) }
	return &driver{cache: c, progress: p, ram: histogram(), ssd: histogram()}
}

// score counts a value that has been compared with what it should be.
func (d *driver) score(value []byte, right bool) {
	if right {
		d.verified.Add(int64(len(value)))
	} else {
		d.mismatches.Add(1)
	}
}

// countBytes weighs a timed read by the size that it asked for, for the byte hit ratio.
func (d *driver) countBytes(size int, hit bool) {
	d.readBytes += int64(size)
	if hit {
		d.hitBytes += int64(size)
	}
}

func (d *driver) startTiming() { d.diskHits = d.cache.Stats().DiskHits }

// timedGet is Get, with its time put down to the tier that served it. Only the
// cache's counters tell which that was, so no other reads may be going on.
func (d *driver) timedGet(dst, key []byte) (value []byte, hit bool, err error) {
	start := time.Now()
	value, err = d.cache.Get(dst, key)
	took := min(time.Since(start), time.Minute)
	if errors.Is(err, swapcache.ErrNotFound) {
		d.misses++
		return value, false, nil
	} else if err != nil {
		return value, false, err
	}
	tier := d.ram
	if hits := d.cache.Stats().DiskHits; hits != d.diskHits {
		tier, d.diskHits = d.ssd, hits
	}
	return value, true, tier.RecordValue(int64(took))
}
