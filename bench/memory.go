package main

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"sync"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

func benchDensity(name, _ string) ([]figure, error) {
	const budget, valueSize = 256 * mib, 100
	before, _ := workload.RSS()
	s, err := openRAM(name, budget, budget/(workload.KeyLen+valueSize), workload.KeyLen)
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: 8_000_000, valueSize: valueSize}
	rate := d.fill()
	held := float64(d.held())
	debug.FreeOSMemory() // so that garbage does not count against the peers
	rss, _ := workload.RSS()
	rss -= before // leave out the program itself, which is large because every peer is linked in
	var mem runtime.MemStats
	runtime.ReadMemStats(&mem)
	runtime.KeepAlive(s)
	return []figure{
		{"RSS per entry held (B)", float64(rss) / held, lower},
		{"entries held (M)", held / 1e6, forInformation},
		{"RSS (MiB)", float64(rss) / mib, forInformation},
		{"Go heap (MiB)", float64(mem.HeapAlloc) / mib, forInformation},
		{"new keys (M/s)", rate / 1e6, higher},
	}, nil
}

func benchCapacity(_, dir string) ([]figure, error) {
	s, err := openOurs(swapcache.Options{Memory: 64 * mib, Dir: dir, Disk: 2 * gib, BufferedIO: true})
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: 2_400_000, valueSize: 100}
	d.fill()
	lost := d.keys - d.held()
	perEntry := float64(s.Stats().Memory.Index) / float64(d.keys)
	for c := d.client(); s.Stats().Evictions.IndexFull == 0; {
		for range 1000 {
			c.set(d.keys)
			d.keys++
		}
	}
	stats := s.Stats()
	return []figure{
		{"lost of 2.4M entries", float64(lost), forInformation},
		{"index per entry at 2.4M (B)", perEntry, forInformation},
		{"entries at the first eviction (M)", float64(stats.Entries) / 1e6, forInformation},
		{"index per entry then (B)", float64(stats.Memory.Index) / float64(stats.Entries), forInformation},
	}, nil
}

// benchRSS measures how far peak RSS exceeds Memory while the sizes of the values keep changing, from 0 B to the
// largest allowed. In each phase, a value's size is largest halved a random number of times, fewer than spread.
func benchRSS(_, dir string) ([]figure, error) {
	const memory, goroutines = 64 * mib, 4
	noise := workload.Fill(make([]byte, memory/4), 1)
	before, _ := workload.RSS()
	s, err := openOurs(swapcache.Options{Memory: memory, Dir: dir, Disk: 2 * gib})
	if err != nil {
		return nil, err
	}
	var wg sync.WaitGroup
	for _, phase := range []struct{ sets, largest, spread int }{
		{2_000_000, 100, 1}, {5000, 256 * kib, 1}, {500_000, 4 * kib, 12}, {4000, memory / 4, 24}, {100, memory / 4, 1}, {2_000_000, 32, 5},
	} {
		for g := range goroutines {
			wg.Go(func() {
				rng, key := rand.New(rand.NewPCG(uint64(g), uint64(phase.sets))), make([]byte, workload.KeyLen)
				for n := range phase.sets / goroutines {
					s.set(workload.Key(key, rng.IntN(4*phase.sets)), noise[:phase.largest>>rng.IntN(phase.spread)-rng.IntN(2)])
					if n%16 > 0 {
						continue
					}
					if err := s.View(workload.Key(key, rng.IntN(4*phase.sets)), func([]byte) error { return nil }); !errors.Is(err, swapcache.ErrNotFound) {
						must(err)
					}
				}
			})
		}
		wg.Wait()
	}
	_, peak := workload.RSS()
	return []figure{{"growth of RSS over Memory (MiB)", float64(peak-before-memory) / mib, forInformation}}, nil
}
