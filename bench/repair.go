package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/base/crash"
)

// The workers that benchRepair kills. The kernel takes a dead process's mappings apart before it releases the
// lock that showed it alive, and that takes longer the more of the store the process has touched.
const (
	newWorker = "a new worker"
	oldWorker = "a worker that has touched all of it"
)

// benchRepair keeps a goroutine writing to a shared store while a child process kills itself in the middle of a Set. The
// figure is the slowest write from before each kill until what was leaked has been collected: the median over several kills.
func benchRepair(name, dir string) ([]figure, error) {
	path := filepath.Join(dir, "store")
	if name == newWorker || name == oldWorker {
		return nil, dieInASet(path, name == oldWorker)
	}
	memory, keys := int64(4*gib), 25_000_000
	if name != "swapcache" {
		memory, keys = memory/10, keys/10
	}
	collected := make(chan struct{}, 1)
	crash.Collected.Hook = func() { collected <- struct{}{} }
	s, err := openOurs(swapcache.Options{Memory: memory, Shared: path})
	if err != nil {
		return nil, err
	}
	d := repairDataset(s, keys)
	d.fill()
	figures := []figure{{"entries (M)", float64(s.Stats().Entries) / 1e6, forInformation}}
	for _, worker := range []string{"nobody", newWorker, oldWorker} {
		waits := make([]float64, 3)
		for i := range waits {
			wait, err := longestWait(s, d, dir, worker, collected)
			if err != nil {
				return nil, err
			}
			waits[i] = milliseconds(wait)
		}
		slices.Sort(waits)
		figures = append(figures, figure{"killing " + worker + " (ms)", waits[len(waits)/2], lower})
	}
	return figures, nil
}

func repairDataset(s ours, keys int) dataset { return dataset{store: s, keys: keys, valueSize: 100} }

func longestWait(s ours, d dataset, dir, worker string, collected <-chan struct{}) (longest time.Duration, err error) {
	var stop atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for c := d.client(); !stop.Load(); {
			start := time.Now()
			c.set(rand.IntN(d.keys))
			longest = max(longest, time.Since(start))
		}
	})
	want := s.Stats().Repairs
	if worker == "nobody" {
		time.Sleep(time.Second)
	} else {
		_, _ = runProcess("repair", worker, dir) // it is killed, and the count of repairs shows that it held a lock
		want++
		<-collected
		time.Sleep(10 * time.Millisecond)
	}
	stop.Store(true)
	wg.Wait()
	if got := s.Stats().Repairs; got != want {
		err = fmt.Errorf("there were %d repairs, not %d", got, want)
	}
	return longest, err
}

func dieInASet(path string, readAll bool) error {
	s, err := openOurs(swapcache.Options{Shared: path})
	if err != nil {
		return err
	}
	d := repairDataset(s, int(s.Stats().Entries))
	c := d.client()
	for i := 0; readAll && i < d.keys; i += 8 { // which is several in every page
		c.get(i)
	}
	self, err := os.FindProcess(os.Getpid())
	crash.EntryFilled.Hook = func() {
		must(self.Kill())
		select {} // wait for the signal to arrive
	}
	c.set(0)
	return errors.Join(err, errors.New("the worker has survived"))
}
