package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"syscall"
	"time"

	"github.com/swapcache/swapcache"
)

const (
	workloadMemory     = 32 * mib
	workloadDisk       = 512 * mib
	workloadGoroutines = 16 // enough to keep the device busy
)

// cluster describes a workload to generate.
type cluster struct {
	keyLen, valueSize         int
	setPercent, deletePercent int // the other requests are gets
	skew                      float64
	requests                  int // in the warm-up, and again in the timed phase; each takes a few seconds at most
}

// clusters has the published statistics of four of Twitter's cache clusters, from Yang et al.,
// "A large scale analysis of hundreds of in-memory cache clusters at Twitter", OSDI 2020.
var clusters = map[string]cluster{
	"cluster 4":  {keyLen: 67, valueSize: 2439, setPercent: 7, skew: 1.10, requests: 600_000},
	"cluster 13": {keyLen: 44, valueSize: 4266, setPercent: 62, skew: 0.46, requests: 80_000},
	"cluster 14": {keyLen: 96, valueSize: 414, setPercent: 13, deletePercent: 22, skew: 1.30, requests: 2_000_000},
	"cluster 37": {keyLen: 72, valueSize: 20134, setPercent: 37, skew: 0.43, requests: 25_000},
}

func (w cluster) recordSize() int { return w.keyLen + w.valueSize }

// phase is what a cache did during a run of requests.
type phase struct {
	elapsed, cpu  time.Duration
	before, after swapcache.Stats
}

// benchWorkloads runs a workload on a cache whose disk is full, and then asks how long the bare device needs for
// the reads of the same hits and for the writes. It asks twice: for all that the cache wrote, and for only the entries
// that it swapped out, as if compaction were free. What the cache reads to evict and to compact counts against it in both.
func benchWorkloads(_, dir string) ([]figure, error) {
	w := clusters[*shape]
	p, err := w.measure(filepath.Join(dir, "cache"))
	if err != nil {
		return nil, err
	}
	diskHits := p.after.DiskHits - p.before.DiskHits
	hits := diskHits + p.after.RAMHits - p.before.RAMHits
	misses := p.after.Misses - p.before.Misses
	before, after := p.before.Swap, p.after.Swap
	bare, err := bareTraffic(dir, workloadGoroutines, int(diskHits), w.recordSize(), after.BytesWritten-before.BytesWritten, after.BytesOut-before.BytesOut)
	if err != nil {
		return nil, err
	}
	seconds := p.elapsed.Seconds()
	return []figure{
		{*shape + ": requests (k/s)", float64(w.requests) / seconds / 1e3, higher},
		{*shape + ": hit ratio (%)", 100 * float64(hits) / float64(hits+misses), higher},
		{*shape + ": read from disk (MiB/s)", float64(after.BytesRead-before.BytesRead) / mib / seconds, forInformation},
		{*shape + ": written to disk (MiB/s)", float64(after.BytesWritten-before.BytesWritten) / mib / seconds, forInformation},
		{*shape + ": share of what the device allows (%)", 100 * bare[0].Seconds() / seconds, higher},
		{*shape + ": the same, were compaction free (%)", 100 * bare[1].Seconds() / seconds, higher},
		{*shape + ": CPU (cores)", p.cpu.Seconds() / seconds, forInformation},
	}, nil
}

// measure warms a new cache, and returns the timed phase. It closes the cache, so that the device is then idle.
func (w cluster) measure(dir string) (_ phase, err error) {
	s, err := openDirect(dir, workloadMemory, workloadDisk)
	if err != nil {
		return phase{}, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	d := dataset{store: s, keys: 2 * workloadDisk / w.recordSize(), valueSize: w.valueSize, textKeyLen: w.keyLen}
	keys := drawShape{d.keys, w.skew}.draw()
	if len(keys) < 2*w.requests {
		return phase{}, fmt.Errorf("the sequence has %d keys, too few for two phases of %d requests", len(keys), w.requests)
	}
	// Set every key first. With a steep skew, the requests alone would take far too long to fill the disk.
	d.fill()
	warmUp, err := w.run(s, d, keys[:w.requests], 1)
	if err != nil {
		return phase{}, err
	}
	if stats := warmUp.after; stats.Evictions.DiskFull == 0 || stats.Disk.Live < workloadDisk/2 {
		return phase{}, fmt.Errorf("the disk is not full after the warm-up: %d MiB are live, and the evictions are %+v", stats.Disk.Live/mib, stats.Evictions)
	}
	return w.run(s, d, keys[w.requests:][:w.requests], 2)
}

// run makes a request for each key. The seed chooses which are sets, deletes and gets. A get that misses is followed by a set.
func (w cluster) run(s ours, d dataset, keys draw, seed uint64) (phase, error) {
	rng, percentiles, gets := rand.New(rand.NewPCG(seed, 2)), make([]uint8, len(keys)), int64(0)
	for i := range percentiles {
		percentiles[i] = uint8(rng.IntN(100))
		if int(percentiles[i]) >= w.setPercent+w.deletePercent {
			gets++
		}
	}
	p := phase{before: s.Stats()}
	start, cpuAtStart := time.Now(), cpuTime()
	d.eachOn(workloadGoroutines, len(keys), func(c *client, i int) {
		switch key, percentile := int(keys[i]), int(percentiles[i]); {
		case percentile < w.setPercent:
			c.set(key)
		case percentile < w.setPercent+w.deletePercent:
			must(s.Delete(c.keyOf(key)))
		case !c.get(key):
			c.set(key)
		}
	})
	p.elapsed, p.cpu, p.after = time.Since(start), cpuTime()-cpuAtStart, s.Stats()

	// The figures come from the cache's own counts, so check those against the requests.
	lookups := func(s swapcache.Stats) int64 { return s.RAMHits + s.DiskHits + s.Misses }
	if counted := lookups(p.after) - lookups(p.before); counted != gets {
		return p, fmt.Errorf("the cache counted %d hits and misses in %d gets", counted, gets)
	}
	if faults := p.after.Swap.ReadErrors + p.after.Swap.WriteErrors; faults > 0 {
		return p, fmt.Errorf("the disk failed %d times", faults)
	}
	return p, nil
}

// cpuTime returns the processor time that this process has used, in user code and in the kernel.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
