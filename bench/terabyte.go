package main

import (
	"fmt"

	"github.com/swapcache/swapcache"
)

// benchTerabyte fills the RAM, and then times as many more sets of new keys in either column. Each pushes an entry out to disk.
func benchTerabyte(name, dir string) ([]figure, error) {
	const size, timed, step = 1000, 2_000_000, 10_000
	opts := swapcache.Options{Memory: 16 * gib, Dir: dir, Disk: 1024 * gib}
	if name != "swapcache" {
		opts.Memory, opts.Disk = opts.Memory/100, opts.Disk/100
	}
	s, err := openOurs(opts)
	if err != nil {
		return nil, err
	}
	d, next := dataset{store: s, valueSize: size}, 0
	setMore := func(n int) float64 {
		first := next
		next += n
		return d.each(n, func(c *client, i int) { c.set(first + i) })
	}
	setMore(int(opts.Memory / size * 3 / 4))
	for s.Stats().Swap.EntriesOut < 10*step {
		setMore(step)
	}
	before := s.Stats().Swap.EntriesOut
	rate := setMore(timed)
	if out := s.Stats().Swap.EntriesOut - before; out < timed*9/10 {
		return nil, fmt.Errorf("%d sets swapped only %d entries out", timed, out)
	}
	return []figure{{"sets (k/s)", rate / 1e3, higher}}, nil
}
