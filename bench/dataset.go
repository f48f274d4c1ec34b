package main

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/sim/workload"
)

// dataset is keys 0 to keys-1 in a store. Each value is random bytes that start with its key's number.
type dataset struct {
	store           store
	keys, valueSize int // valueSize may be mixedSizes or smallSizes
	textKeyLen      int // the length of its keys, if they are text; 0 for the binary keys of workload.Key
}

// client is one goroutine's buffers.
type client struct {
	dataset
	key, value, got []byte
	sizes           *sizeTable // nil if all values have one size
}

func (d dataset) client() *client {
	c, largest := &client{dataset: d}, d.valueSize
	if table := sizeTables[d.valueSize]; table != nil {
		c.sizes = table()
		largest = int(slices.Max(c.sizes[:]))
	}
	// The spare capacity keeps the buffers of different goroutines off the same cache line (false sharing).
	buffer := func(n int) []byte { return make([]byte, n, n+256) }
	c.key, c.value, c.got = buffer(workload.KeyLen), workload.Fill(buffer(largest), 1), buffer(largest)
	if d.textKeyLen > 0 {
		c.key = fillKeyPrefix(buffer(d.textKeyLen))
	}
	return c
}

// keyOf returns key number i, which is valid until the next call.
func (c *client) keyOf(i int) []byte {
	if c.textKeyLen > 0 {
		return textKey(c.key, i)
	}
	return workload.Key(c.key, i)
}

func (c *client) size(i int) int {
	if c.sizes == nil {
		return c.valueSize
	}
	return c.sizes.of(i)
}

func (c *client) set(i int) {
	binary.LittleEndian.PutUint64(c.value, uint64(i))
	c.store.set(c.keyOf(i), c.value[:c.size(i)])
}

func (c *client) get(i int) bool {
	got, ok := c.store.get(c.got[:0], c.keyOf(i))
	if ok && (len(got) != c.size(i) || binary.LittleEndian.Uint64(got) != uint64(i)) {
		panic(fmt.Sprintf("key %d has the wrong value", i))
	}
	return ok
}

// each is eachOn with two goroutines.
func (d dataset) each(n int, step func(c *client, i int)) float64 { return d.eachOn(2, n, step) }

// eachOn calls step once for each number below n, and returns the steps per second.
// The numbers are dealt to the goroutines in turn.
func (d dataset) eachOn(goroutines, n int, step func(c *client, i int)) float64 {
	clients := make([]*client, goroutines)
	for g := range clients {
		clients[g] = d.client()
	}
	start := time.Now()
	var wg sync.WaitGroup
	for g, c := range clients {
		wg.Go(func() {
			for i := g; i < n; i += len(clients) {
				step(c, i)
			}
		})
	}
	wg.Wait()
	d.store.settle()
	return float64(n) / time.Since(start).Seconds()
}

// fill sets every key once, and returns the sets per second.
func (d dataset) fill() float64 { return d.each(d.keys, (*client).set) }

// held returns the number of keys that hit.
func (d dataset) held() int {
	var hits tally
	d.each(d.keys, func(c *client, i int) {
		if c.get(i) {
			hits.add(i)
		}
	})
	return hits.sum()
}

// readThrough gets each key, and sets it if it misses. It returns the requests per second, and the hit ratio.
func (d dataset) readThrough(keys draw) (rate, hitPercent float64) {
	var hits tally
	rate = d.each(len(keys), func(c *client, i int) {
		if key := int(keys[i]); c.get(key) {
			hits.add(i)
		} else {
			c.set(key)
		}
	})
	return rate, 100 * float64(hits.sum()) / float64(len(keys))
}

// tally is a counter for the two goroutines of dataset.each, which take the even and the odd
// numbers. Each has its own padded count, so they need no atomics and share no cache line.
type tally [2]struct {
	n int
	_ [120]byte
}

func (t *tally) add(i int) { t[i%2].n++ }
func (t *tally) sum() int  { return t[0].n + t[1].n }

// setMissing sets again the keys that a store dropped on the way in, so that all stores then serve the same hits.
func (d dataset) setMissing() {
	d.each(d.keys, func(c *client, i int) {
		if !c.get(i) {
			c.set(i)
			d.store.settle()
		}
	})
}

// warmUp runs setMissing three times. The further passes let each store's eviction policy settle.
func (d dataset) warmUp() {
	for range 3 {
		d.setMissing()
	}
}

// mix runs gets and overwrites for -time, and returns the calls per second. setsInTen of every ten calls are overwrites.
func (d dataset) mix(goroutines int, keys draw, setsInTen int) float64 {
	return d.mixFor(*duration, goroutines, keys, setsInTen)
}

// briefMix is mix in half the time, for the benchmarks that have many phases.
func (d dataset) briefMix(goroutines int, keys draw, setsInTen int) float64 {
	if goroutines > 8 { // with so many, the scheduler needs the full time to give each a turn
		return d.mix(goroutines, keys, setsInTen)
	}
	return d.mixFor(*duration/2, goroutines, keys, setsInTen)
}

// mixFor is mix for a given time. It panics if more than 1% of the calls miss, because
// a miss is less work than a hit, and would flatter the store.
func (d dataset) mixFor(length time.Duration, goroutines int, keys draw, setsInTen int) float64 {
	var misses atomic.Int64
	rate := timed(length, goroutines, keys, func() func(n, i int) {
		c := d.client()
		return func(n, i int) {
			if n < setsInTen {
				c.set(i)
			} else if !c.get(i) {
				misses.Add(1)
			}
		}
	})
	if float64(misses.Load()) > rate*length.Seconds()/100 {
		panic(fmt.Sprintf("%d gets missed", misses.Load()))
	}
	return rate
}

// team is set when this process is one of several that run a benchmark together.
var team struct {
	member uint64 // this process's number, which seeds its sequence of keys
	meet   func() // a barrier: it returns once every process has called it
}

// timed returns how many steps a second the goroutines make together, after a warm-up a quarter as long.
// start is called once for each goroutine, and returns the function that the goroutine calls for each key.
// That function's n counts from 0 to 9 and starts again, so that it can make a share of its calls sets.
func timed(length time.Duration, goroutines int, keys draw, start func() (step func(n, key int))) float64 {
	const warming, counting, stopped = 0, 1, 2
	const batch = 10
	var phase atomic.Int32
	var total atomic.Int64
	var wg sync.WaitGroup
	steps := make([]func(n, key int), goroutines)
	for g := range steps {
		steps[g] = start()
	}
	runtime.GC()
	if team.meet != nil {
		team.meet()
	}
	for g, step := range steps {
		wg.Go(func() {
			var rest draw
			counted := 0
			for ; phase.Load() != stopped; rest = rest[batch:] {
				if len(rest) < batch {
					rest = keys.part(g, goroutines)
				}
				for n, key := range rest[:batch] {
					step(n, int(key))
				}
				if phase.Load() == counting {
					counted += batch
				}
			}
			total.Add(int64(counted))
		})
	}
	time.Sleep(length / 4)
	phase.Store(counting)
	begin := time.Now()
	time.Sleep(length)
	phase.Store(stopped)
	elapsed := time.Since(begin)
	wg.Wait()
	return float64(total.Load()) / elapsed.Seconds()
}
