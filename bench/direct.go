package main

import (
	"slices"
	"sync"
	"time"
)

// swappedDataset fills a cache on the default options with a GiB of values, so that nearly all are on disk.
func swappedDataset(dir string, valueSize int) (ours, dataset, error) {
	s, err := openDirect(dir, 64*mib, 4*gib)
	if err != nil {
		return s, dataset{}, err
	}
	d := dataset{store: s, keys: gib / readSize(valueSize), valueSize: valueSize}
	d.fill()
	return s, d, nil
}

// readSize returns the size of the bare read that stands for a value.
func readSize(valueSize int) int { return max(valueSize, 4*kib) }

func benchDirect(name, dir string) ([]figure, error) {
	rate, err := diskReads(name, dir, 4000, 8)
	return []figure{{"reads from disk (k/s)", rate / 1e3, higher}}, err
}

func benchDirectLarge(name, dir string) ([]figure, error) {
	rate, err := diskReads(name, dir, mib, 4)
	return []figure{{"reads from disk (MiB/s)", rate, higher}}, err
}

// diskReads returns the reads of the disk per second. Gets that hit in RAM are not counted.
func diskReads(name, dir string, valueSize, goroutines int) (float64, error) {
	if name == "pread" {
		return barePreads(dir, readSize(valueSize), goroutines)
	}
	s, d, err := swappedDataset(dir, valueSize)
	if err != nil {
		return 0, err
	}
	rate := d.mixFor(5**duration, goroutines, d.uniform(), 0)
	stats := s.Stats()
	return rate * float64(stats.DiskHits) / float64(stats.DiskHits+stats.RAMHits), nil
}

func barePreads(dir string, size, goroutines int) (float64, error) {
	f, err := bareFile(dir)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	return timed(5**duration, goroutines, dataset{keys: gib / size}.uniform(), func() func(_, i int) {
		buf := aligned(size)
		return func(_, i int) {
			_, err := f.ReadAt(buf, int64(i)*int64(size))
			must(err)
		}
	}), nil
}

// benchCrowd times each get while far more goroutines want the disk than it can serve at once.
func benchCrowd(_, dir string) ([]figure, error) {
	const goroutines, getsEach = 5000, 20
	_, d, err := swappedDataset(dir, 4000)
	if err != nil {
		return nil, err
	}
	keys, times := d.uniform(), make([]time.Duration, goroutines*getsEach)
	var wg sync.WaitGroup
	begin := make(chan struct{})
	for g := range goroutines {
		c := d.client()
		wg.Go(func() {
			<-begin
			for n := g * getsEach; n < (g+1)*getsEach; n++ {
				start := time.Now()
				c.get(int(keys[n%len(keys)]))
				times[n] = time.Since(start)
			}
		})
	}
	start := time.Now()
	close(begin)
	wg.Wait()
	elapsed := time.Since(start)
	var sum time.Duration
	for _, t := range times {
		sum += t
	}
	mean := sum.Seconds() / float64(len(times))
	return []figure{
		{"gets (k/s)", float64(len(times)) / elapsed.Seconds() / 1e3, higher},
		{"mean time of a get (ms)", mean * 1e3, lower},
		{"slowest ÷ mean", slices.Max(times).Seconds() / mean, lower},
	}, nil
}
