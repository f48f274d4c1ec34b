package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/workload"
)

// dataset is keys 0 to keys-1 in a store. Each value is random bytes that start with its key's number.
type dataset struct {
	store           store
	keys, valueSize int
}

// client is one goroutine's buffers.
type client struct {
	dataset
	key, value, got []byte
}

func (d dataset) client() *client {
	// Each buffer gets cache lines to itself.
	buffer := func(n int) []byte { return make([]byte, n, n+256) }
	return &client{d, buffer(workload.KeyLen), workload.Fill(buffer(d.valueSize), 1), buffer(d.valueSize)}
}

func (c *client) set(i int) {
	binary.LittleEndian.PutUint64(c.value, uint64(i))
	c.store.set(workload.Key(c.key, i), c.value)
}

func (c *client) get(i int) bool {
	got, ok := c.store.get(c.got[:0], workload.Key(c.key, i))
	if ok && (len(got) != c.valueSize || binary.LittleEndian.Uint64(got) != uint64(i)) {
		panic(fmt.Sprintf("key %d has the wrong value", i))
	}
	return ok
}

// fill sets every key once from two goroutines, and returns the sets per second.
func (d dataset) fill() float64 {
	const goroutines = 2
	start := time.Now()
	var wg sync.WaitGroup
	for g := range goroutines {
		wg.Go(func() {
			c := d.client()
			for i := g; i < d.keys; i += goroutines {
				c.set(i)
			}
		})
	}
	wg.Wait()
	d.store.settle()
	return float64(d.keys) / time.Since(start).Seconds()
}

// held returns the number of keys that hit.
func (d dataset) held() (n int) {
	c := d.client()
	for i := range d.keys {
		if c.get(i) {
			n++
		}
	}
	return n
}

// complete sets again the keys that a store dropped on the way in, so that all stores then serve the same hits.
func (d dataset) complete() {
	c := d.client()
	for i := range 3 * d.keys { // the further passes let each store's policy settle
		if i %= d.keys; !c.get(i) {
			c.set(i)
			d.store.settle()
		}
	}
}

// draw picks a key.
type draw func(*rand.Rand) int

func (d dataset) uniform() draw { return func(rng *rand.Rand) int { return rng.IntN(d.keys) } }
func (d dataset) zipf() draw    { return workload.NewZipf(d.keys, 0.99).Draw }

// mix runs gets and sets for the set time, and returns the calls per second.
// It panics if more than 1% of the calls miss, because a miss is less work.
func (d dataset) mix(goroutines int, pick draw, setsInTen int) float64 {
	var misses atomic.Int64
	rate := timed(goroutines, pick, func() func(n, i int) {
		c := d.client()
		return func(n, i int) {
			if n%10 < setsInTen {
				c.set(i)
			} else if !c.get(i) {
				misses.Add(1)
			}
		}
	})
	if float64(misses.Load()) > rate*duration.Seconds()/100 {
		panic(fmt.Sprintf("%d gets missed", misses.Load()))
	}
	return rate
}

// team is this process's part in a benchmark that has several.
var team struct {
	member uint64
	meet   func() // returns once all have called it
}

// timed returns how many steps a second the goroutines make together, after a warm-up a quarter as long.
// Each gets its step from start. Keys are drawn beforehand, so that drawing is not timed.
func timed(goroutines int, pick draw, start func() (step func(n, key int))) float64 {
	const warming, counting, stopped = 0, 1, 2
	const batch = 50
	var phase atomic.Int32
	var total atomic.Int64
	var wg sync.WaitGroup
	sequences := make([][]uint32, goroutines)
	for g := range sequences {
		rng := rand.New(rand.NewPCG(uint64(g)+team.member, 1))
		sequences[g] = make([]uint32, (8<<20)/goroutines)
		for i := range sequences[g] {
			sequences[g][i] = uint32(pick(rng))
		}
	}
	if runtime.GC(); team.meet != nil {
		team.meet()
	}
	for _, keys := range sequences {
		wg.Go(func() {
			step, counted := start(), 0
			for at := 0; phase.Load() != stopped; at = (at + batch) % (len(keys) - batch) {
				for n, key := range keys[at : at+batch] {
					step(n, int(key))
				}
				if phase.Load() == counting {
					counted += batch
				}
			}
			total.Add(int64(counted))
		})
	}
	time.Sleep(*duration / 4)
	phase.Store(counting)
	begin := time.Now()
	time.Sleep(*duration)
	phase.Store(stopped)
	elapsed := time.Since(begin)
	wg.Wait()
	return float64(total.Load()) / elapsed.Seconds()
}
