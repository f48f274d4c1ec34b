package main

import (
	"errors"
	"math/rand/v2"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

const livePercent = 70

// fillDisk sets new keys, from number first on, until the disk is livePercent live. It returns the number after the last.
func fillDisk(s ours, first, valueSize int) (end int, err error) {
	c := dataset{store: s, keys: 0, valueSize: valueSize}.client()
	for end = first; ; {
		for range max(1, mib/valueSize) {
			c.set(end)
			end++
		}
		if stats := s.Stats(); stats.Evictions != (swapcache.Stats{}).Evictions {
			return 0, errors.New("entries were evicted while the disk had room")
		} else if 100*stats.Disk.Live >= livePercent*stats.Disk.Size {
			return end, nil
		}
	}
}

func benchOverwrite(_, dir string) (figures []figure, err error) {
	const disk = 256 * mib
	s, err := openOurs(swapcache.Options{Memory: 16 * mib, Dir: dir, Disk: disk, BufferedIO: true})
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: 0, valueSize: valueSizes[*shape]}
	if d.keys, err = fillDisk(s, 0, d.valueSize); err != nil {
		return nil, err
	}
	// Each key is picked at random, not from a prepared sequence. A sequence that repeated would overwrite
	// records in the order they were written, so whole segments would empty and compaction would have little to do.
	c, rng := d.client(), rand.New(rand.NewPCG(1, 1))
	overwrite := func(pick func(*rand.Rand) int) (amplification float64) {
		before, set := s.Stats().Swap.BytesWritten, 0
		for s.Stats().Swap.BytesWritten-before < 2*disk {
			for range max(1, mib/d.valueSize) {
				c.set(pick(rng))
				set += workload.KeyLen + d.valueSize
			}
		}
		return float64(s.Stats().Swap.BytesWritten-before) / float64(set)
	}
	for _, skew := range []struct {
		name string
		pick func(*rand.Rand) int
	}{{"uniform", func(rng *rand.Rand) int { return rng.IntN(d.keys) }}, {"Zipf 0.99", workload.NewZipf(d.keys, 0.99).Draw}} {
		overwrite(skew.pick) // to reach the steady state
		figures = append(figures, figure{"amplification, " + *shape + ", " + skew.name, overwrite(skew.pick), lower})
	}
	live := 100 * float64(s.Stats().Disk.Live) / disk
	return append(figures,
		figure{"live at the end, " + *shape + " (%)", live, forInformation},
		figure{"lost, " + *shape, float64(d.keys - d.held()), lower}), nil
}
