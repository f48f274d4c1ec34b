package main

import "github.com/swapcache/swapcache/internal/sim/workload"

// benchEvicting makes a fixed number of requests, rather than running for a fixed time,
// so that every store's hit ratio is over the same requests.
func benchEvicting(name, _ string) ([]figure, error) {
	const budget = 32 * mib
	size := valueSizes[*shape]
	fit := budget / (workload.KeyLen + size)
	s, err := openRAM(name, budget, fit, workload.KeyLen)
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: 8 * fit, valueSize: size}
	readThrough := func(keys draw) (rate, hitPercent float64) {
		return d.readThrough(keys[:min(len(keys), 1<<20)])
	}
	// The first half of the sequence is the warm-up. It asks for about twice the keys that fit, so the cache ends up full.
	readThrough(d.zipf().part(0, 2))
	rate, hitPercent := readThrough(d.zipf().part(1, 2))
	return []figure{
		{"requests, " + *shape + " (M/s)", rate / 1e6, higher},
		{"hit ratio, " + *shape + " (%)", hitPercent, higher},
	}, nil
}
