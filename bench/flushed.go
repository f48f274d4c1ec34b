package main

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/swapcache/swapcache"
)

const flushedKeys = "swapcache, flushed"

// benchFlushed measures what a disk copy adds to an overwrite of a key that is in RAM. The copy
// must be invalidated in the live bitmap before the overwrite takes effect, which takes a write system call.
// The other column is the same cache, never flushed.
func benchFlushed(name, dir string) ([]figure, error) {
	// The entries take about 1/8 of the RAM, so none is swapped out.
	s, err := openOurs(swapcache.Options{Memory: 256 * mib, Dir: dir, Disk: gib})
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: 100_000, valueSize: 256}
	d.fill()
	var figures []figure
	for _, goroutines := range []int{1, 8} {
		rate, err := overwritePasses(s, d, goroutines, name == flushedKeys)
		if err != nil {
			return nil, err
		}
		figures = append(figures, figure{fmt.Sprintf("overwrites, %d at once (k/s)", goroutines), rate / 1e3, higher})
	}
	return figures, nil
}

// overwritePasses returns the overwrites per second, over as many passes as fill -time.
// Only the first overwrite after a Flush finds a disk copy, so a pass sets each key exactly once,
// in random order. The Flush before each pass is not timed.
func overwritePasses(s ours, d dataset, goroutines int, flush bool) (float64, error) {
	order := rand.New(rand.NewPCG(1, 1)).Perm(d.keys)
	overwrites, seconds := 0.0, 0.0
	for seconds < duration.Seconds() {
		if flush {
			if err := s.Flush(); err != nil {
				return 0, err
			}
		}
		onDisk := s.Stats().Disk.Live
		if flush && onDisk < int64(d.keys*d.valueSize) || !flush && onDisk != 0 {
			return 0, fmt.Errorf("the keys had %d bytes of disk copies before a pass", onDisk)
		}
		rate := d.eachOn(goroutines, d.keys, func(c *client, i int) { c.set(order[i]) })
		overwrites += float64(d.keys)
		seconds += float64(d.keys) / rate
	}
	if traffic := s.Stats().Swap; traffic.EntriesOut+traffic.CleanOut != 0 {
		return 0, errors.New("some keys left RAM")
	}
	return overwrites / seconds, nil
}
