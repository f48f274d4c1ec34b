package main

import "fmt"

// The shapes of full-ram. Each starts with an empty cache.
const (
	firstFill       = "first fill"
	newKeysWhenFull = "new keys when full"
	getOrSet        = "get-or-set"
)

const (
	fullRAMBudget = 128 * mib
	fullRAMKeyLen = 30
	// fullRAMFit is the number of entries that would fit in a store with no overhead.
	fullRAMFit = fullRAMBudget / (fullRAMKeyLen + (smallestSize+largestSmallSize)/2)
)

// benchFullRAM measures a cache as it fills, and once it is full. Every store gets the same
// fixed sequence of calls. A store may drop sets, so each shape also reports what the store kept.
func benchFullRAM(name, _ string) ([]figure, error) {
	s, err := openRAM(name, fullRAMBudget, fullRAMFit, fullRAMKeyLen)
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, valueSize: smallSizes, textKeyLen: fullRAMKeyLen}
	switch *shape {
	case firstFill:
		return measureFirstFill(d)
	case newKeysWhenFull:
		return measureNewKeysWhenFull(d)
	}
	return measureGetOrSet(d)
}

func measureFirstFill(d dataset) ([]figure, error) {
	d.keys = fullRAMFit * 3 / 4 // the rest of the budget is for each store's overhead
	rate := d.fill()
	kept := d.held()
	// Tell sets that were dropped on the way in from entries that did not fit.
	d.setMissing()
	if held := d.held(); held < d.keys*99/100 {
		return nil, fmt.Errorf("only %d of %d keys fit", held, d.keys)
	}
	return []figure{
		{"first fill (M/s)", rate / 1e6, higher},
		{"kept of the first fill (%)", 100 * float64(kept) / float64(d.keys), forInformation},
	}, nil
}

func measureNewKeysWhenFull(d dataset) ([]figure, error) {
	const overfill, timedSets = 2 * fullRAMFit, 3 * fullRAMFit
	d.keys = overfill
	d.fill()
	rate := d.each(timedSets, func(c *client, i int) { c.set(overfill + i) })
	d.keys += timedSets
	held, err := heldWhenFull(d, overfill)
	return []figure{
		{"new keys when full (M/s)", rate / 1e6, higher},
		{"entries held when full (k)", float64(held) / 1e3, forInformation},
	}, err
}

func measureGetOrSet(d dataset) ([]figure, error) {
	d.keys = 3_000_000
	keys := drawShape{d.keys, 0.9}.draw()
	warmUp := keys.part(0, 2)
	d.readThrough(warmUp)
	rate, hitPercent := d.readThrough(keys.part(1, 2))
	_, err := heldWhenFull(d, warmUp.distinct(d.keys))
	return []figure{
		{"get-or-set, Zipf 0.9 (M/s)", rate / 1e6, higher},
		{"hit ratio of get-or-set (%)", hitPercent, higher},
	}, err
}

// heldWhenFull returns the number of keys that hit. It fails unless the store holds at least half of what
// could fit, and fewer keys than the warm-up set, which shows that the warm-up overfilled it.
// Call it after the timed phase, because its gets change what the store takes to be popular.
func heldWhenFull(d dataset, warmUpKeys int) (int, error) {
	held := d.held()
	if held >= warmUpKeys || held < fullRAMFit/2 {
		return 0, fmt.Errorf("the cache was not full: it holds %d keys, has room for up to %d, and was warmed with %d", held, fullRAMFit, warmUpKeys)
	}
	return held, nil
}
