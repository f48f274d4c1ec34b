package main

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

// bareTraffic returns how long the device takes over some reads and writes, with direct I/O and no cache.
// The goroutines share the reads, each of one record at a random place. Meanwhile one more goroutine
// writes writeBytes in sequence, a MiB at a time, over space that is already allocated. There is a result for each writeBytes.
func bareTraffic(dir string, goroutines, reads, recordSize int, writeBytes ...int64) (times []time.Duration, err error) {
	f, err := bareFile(dir)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	align, err := f.Direct()
	if err != nil {
		return nil, err
	}
	// Each record starts on a boundary, so a read is the shortest that direct I/O allows.
	size := (recordSize + align - 1) / align * align
	for _, n := range writeBytes {
		times = append(times, timeTraffic(f, goroutines, reads, size, n))
	}
	return times, nil
}

func timeTraffic(f vfs.File, goroutines, reads, size int, writeBytes int64) time.Duration {
	var wg sync.WaitGroup
	begin := make(chan struct{})
	for g := range goroutines {
		buf, rng := aligned(size), rand.New(rand.NewPCG(uint64(g), 1))
		wg.Go(func() {
			<-begin
			for i := g; i < reads; i += goroutines {
				_, err := f.ReadAt(buf, int64(rng.IntN(gib/size)*size))
				must(err)
			}
		})
	}
	chunk := workload.Fill(aligned(mib), 2)
	wg.Go(func() {
		<-begin
		for off := int64(0); off < writeBytes; off += mib {
			_, err := f.WriteAt(chunk, off%gib)
			must(err)
		}
	})
	start := time.Now()
	close(begin)
	wg.Wait()
	return time.Since(start)
}
