package main

import (
	"slices"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

// benchBatch reads swapped keys 32 at a time.
func benchBatch(name, dir string) ([]figure, error) {
	s, err := openOurs(swapcache.Options{Memory: 16 * mib, Dir: dir, Disk: gib})
	if err != nil {
		return nil, err
	} else if !s.Stats().Disk.DirectIO {
		return nil, errNoDirectIO
	}
	const batchLen = 32
	d := dataset{store: s, keys: 100_000, valueSize: 4000}
	d.fill()
	rate := timed(5**duration, 1, d.uniform(), func() func(_, i int) {
		keys, c := make([][]byte, batchLen), d.client()
		return func(_, first int) {
			// The keys of a batch are far apart, so that their records are not neighbours on disk.
			for j := range keys {
				if i := (first + j*7919) % d.keys; name == "swapcache" {
					keys[j] = workload.Key(slices.Grow(keys[j], workload.KeyLen)[:workload.KeyLen], i)
				} else if !c.get(i) {
					panic("a get missed")
				}
			}
			if name == "swapcache" {
				values, err := s.GetMany(keys)
				must(err)
				if slices.ContainsFunc(values, func(v []byte) bool { return len(v) != d.valueSize }) {
					panic("a get missed")
				}
			}
		}
	})
	return []figure{{"gets (k/s)", rate * batchLen / 1e3, higher}}, nil
}
