package main

import (
	"fmt"

	"github.com/swapcache/swapcache/internal/sim/workload"
)

// filled sets the keys in s, and makes sure that it has dropped none.
func filled(s store, keys, valueSize int) dataset {
	d := dataset{store: s, keys: keys, valueSize: valueSize}
	d.fill()
	d.setMissing()
	return d
}

func benchSizes(name, _ string) ([]figure, error) {
	const budget = gib
	size, keys := valueSizes[*shape], 500_000
	if size > 0 {
		keys = min(keys, 128*mib/size)
	}
	gets := figure{"gets, " + *shape + " (k/s)", cannot, higher}
	overwrites := figure{"overwrites, " + *shape + " (k/s)", cannot, higher}
	if name == "freecache" && size >= budget/1024 {
		return []figure{gets, overwrites}, nil
	}
	s, err := openRAM(name, budget, keys, workload.KeyLen)
	if err != nil {
		return nil, err
	}
	if plain, ok := s.(fastcacheStore); ok && (size > fastcacheLargest || size == mixedSizes) {
		s = bigFastcacheStore{plain}
	}
	d := filled(s, keys, size)
	gets.Value = d.briefMix(2, d.uniform(), 0) / 1e3
	overwrites.Value = d.briefMix(2, d.uniform(), 10) / 1e3
	return []figure{gets, overwrites}, nil
}

func benchTieredSizes(name, dir string) ([]figure, error) {
	size := valueSizes[*shape]
	s, err := openTiered(name, dir, 32*mib)
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: min(300_000, 256*mib/size), valueSize: size}
	return []figure{
		{"new keys, " + *shape + " (k/s)", d.fill() / 1e3, higher},
		{"gets, " + *shape + " (k/s)", d.briefMix(8, d.zipf(), 0) / 1e3, higher},
		{"90/10, " + *shape + " (k/s)", d.briefMix(8, d.zipf(), 1) / 1e3, higher},
	}, nil
}

// operation is a named mix of calls: setsInTen of every ten are overwrites, and the rest are gets.
type operation struct {
	name      string
	setsInTen int
}

var onlyGets, mostlyGets, onlyOverwrites = operation{"gets", 0}, operation{"90/10", 1}, operation{"overwrites", 10}

// crowdFigures runs each operation with each number of goroutines.
func crowdFigures(d dataset, keys draw, crowds []int, operations ...operation) (figures []figure) {
	for _, op := range operations {
		for _, goroutines := range crowds {
			figures = append(figures, figure{fmt.Sprintf("%s, %d at once (M/s)", op.name, goroutines), d.briefMix(goroutines, keys, op.setsInTen) / 1e6, higher})
		}
	}
	return figures
}

func benchGoroutines(name, _ string) ([]figure, error) {
	const keys = 500_000
	s, err := openRAM(name, gib, keys, workload.KeyLen)
	if err != nil {
		return nil, err
	}
	d := filled(s, keys, 256)
	return crowdFigures(d, d.zipf(), []int{1, 2, 8, 64}, onlyGets, onlyOverwrites), nil
}

func benchHotKey(name, _ string) ([]figure, error) {
	s, err := openRAM(name, 64*mib, 1000, workload.KeyLen)
	if err != nil {
		return nil, err
	}
	d := filled(s, 1, 256)
	return crowdFigures(d, d.uniform(), []int{2, 8}, onlyGets, mostlyGets), nil
}

func benchTTL(name, _ string) ([]figure, error) {
	const keys = 500_000
	s, err := openExpiring(name, gib, keys)
	if err != nil {
		return nil, err
	}
	d := filled(s, keys, 256)
	var figures []figure
	for _, op := range []operation{onlyGets, mostlyGets, onlyOverwrites} {
		figures = append(figures, figure{op.name + " (M/s)", d.briefMix(2, d.zipf(), op.setsInTen) / 1e6, higher})
	}
	return figures, nil
}
