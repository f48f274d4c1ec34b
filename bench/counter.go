package main

import (
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/metrics"
)

func benchCounter(name, dir string) ([]figure, error) {
	theirs := prometheus.NewCounter(prometheus.CounterOpts{Name: "count"})
	count := func(n int) {
		for range n {
			theirs.Inc()
		}
	}
	if name == "swapcache" {
		ours, err := sharedCounter(filepath.Join(dir, "store"))
		if err != nil {
			return nil, err
		}
		count = func(n int) {
			for range n {
				ours.Inc()
			}
		}
	}
	var figures []figure
	for goroutines := 1; goroutines <= 2; goroutines++ {
		const n = 50_000_000
		start := time.Now()
		var wg sync.WaitGroup
		for range goroutines {
			wg.Go(func() { count(n / goroutines) })
		}
		wg.Wait()
		figures = append(figures, figure{fmt.Sprintf("increment, %d at once (ns)", goroutines), float64(time.Since(start)) / n, lower})
	}
	return append(figures, figure{"allocations", testing.AllocsPerRun(1000, func() { count(1) }), forInformation}), nil
}

func sharedCounter(path string) (metrics.Counter, error) {
	var set struct {
		Count metrics.Counter `metric:"count"`
	}
	store, err := kv.Open(kv.Options{Memory: 4 * mib, Shared: path})
	if err != nil {
		return set.Count, err
	}
	registry, err := metrics.New(store)
	if err == nil {
		err = registry.Declare(&set)
	}
	return set.Count, err
}
