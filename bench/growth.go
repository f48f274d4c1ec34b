package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// benchGrowth times each Set as one kind grows.
func benchGrowth(_, dir string) (figures []figure, err error) {
	s, err := openOurs(swapcache.Options{Memory: 2 * gib, Shared: filepath.Join(dir, "store")})
	if err != nil {
		return nil, err
	}
	const step = 1_000_000
	key, times := make([]byte, workload.KeyLen), make([]time.Duration, step)
	for million := range 25 {
		for i := range times {
			start := time.Now()
			s.set(workload.Key(key, million*step+i), nil)
			times[i] = time.Since(start)
		}
		slices.Sort(times)
		if million == 0 || million == 4 || million == 24 {
			figures = append(figures,
				figure{fmt.Sprintf("million %d: p99.99 (ms)", million+1), milliseconds(times[step-step/10000]), forInformation},
				figure{fmt.Sprintf("million %d: slowest (ms)", million+1), milliseconds(times[step-1]), forInformation})
		}
	}
	n, err := s.Len()
	return append(figures, figure{"keys held (M)", float64(n) / 1e6, forInformation}), err
}
