package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
)

// newKeys is the column that sets new keys where the other overwrites or deletes swapped ones.
const newKeys = "new keys"

// benchSwappedWrites measures writes to keys that are only on disk. The other column makes as many sets
// of new keys, in a cache in the same state: its RAM is full, so each set pushes another entry out to disk.
func benchSwappedWrites(name, dir string) ([]figure, error) {
	call := *shape
	if name == newKeys {
		call = newKeys
	}
	var figures []figure
	for _, goroutines := range []int{1, 8} {
		rate, bytesRead, err := swappedWrites(dir, call, goroutines)
		if err != nil {
			return nil, err
		}
		row := fmt.Sprintf("%s, %d at once", *shape, goroutines)
		figures = append(figures, figure{row + " (k/s)", rate / 1e3, higher}, figure{row + ": read from disk for each (B)", bytesRead, forInformation})
	}
	return figures, nil
}

// swappedWrites fills a new cache, and then makes one kind of call, each on a different key.
// It returns the calls per second, and the bytes read from disk for each.
func swappedWrites(dir, call string, goroutines int) (rate, bytesRead float64, err error) {
	const keys, calls, samples = 200_000, 100_000, 500
	dir, err = os.MkdirTemp(dir, "")
	if err != nil {
		return 0, 0, err
	}
	defer os.RemoveAll(dir)
	s, err := openDirect(dir, 32*mib, 2*gib)
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	d := dataset{store: s, keys: keys, valueSize: 1000}
	d.fill()

	// The keys that were set first have left RAM. A get may bring a key back, so those that prove it are not used again.
	order := rand.New(rand.NewPCG(1, 1)).Perm(calls + samples)
	if err := checkSwapped(s, d, order[calls:]); err != nil {
		return 0, 0, err
	}
	order = order[:calls]
	step, added := setMarked, 0
	switch call {
	case "deletes":
		step, added = func(c *client, key int) { must(s.Delete(c.keyOf(key))) }, -calls
	case newKeys:
		added = calls
		for i := range order {
			order[i] += keys
		}
	}

	before := s.Stats()
	rate = d.eachOn(goroutines, calls, func(c *client, i int) { step(c, order[i]) })
	after := s.Stats()

	if got := after.Entries - before.Entries; got != int64(added) {
		return 0, 0, fmt.Errorf("%s changed the number of entries by %d, want %d", call, got, added)
	}
	c := d.client()
	for _, key := range order[:samples] {
		if found := c.get(key); found != (call != "deletes") || found && !gotMarked(c) {
			return 0, 0, fmt.Errorf("key %d does not show the effect of the %s", key, call)
		}
	}
	return rate, float64(after.Swap.BytesRead-before.Swap.BytesRead) / calls, nil
}

// checkSwapped gets the keys, and fails unless at least 95% of them come from disk.
func checkSwapped(s ours, d dataset, keys []int) error {
	before := s.Stats().DiskHits
	d.each(len(keys), func(c *client, i int) { c.get(keys[i]) })
	if swapped := int(s.Stats().DiskHits - before); swapped < len(keys)*95/100 {
		return fmt.Errorf("only %d of a sample of %d keys were on disk", swapped, len(keys))
	}
	return nil
}

// mark follows the key's number in each value that the timed phase sets, to tell it from the value that the fill set.
const (
	mark       = "timed"
	markOffset = 8
)

func setMarked(c *client, key int) {
	copy(c.value[markOffset:], mark)
	c.set(key)
}

// gotMarked reports whether the client's last get returned a value that setMarked set.
func gotMarked(c *client) bool { return string(c.got[markOffset:][:len(mark)]) == mark }
