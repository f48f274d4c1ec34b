package kv

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxOverlap = 16
	// A read that takes longer than this has waited for the device. Goroutines would only slow those that have not.
	cachedRead = 30 * time.Microsecond
)

// GetMany returns the keys' values in order, with nil for each that is absent. It reads those on disk at the same time.
// Each key is read at an instant of its own. The other values come with an error too.
func (k *Kind) GetMany(keys [][]byte) ([][]byte, error) {
	b := &batch{kind: k, keys: keys, values: make([][]byte, len(keys))}
	pass, ok := k.store.gate.Enter()
	if !ok {
		return nil, ErrClosed
	}
	// A wrong guess at the tier only costs time.
	for i, key := range keys {
		if slot, _ := k.index.Peek(k.store.hash(key)); slot.OnDisk() {
			b.swapped = append(b.swapped, i)
		}
	}
	overlapping := len(b.swapped) > 1 && k.swaps && k.store.disk.Direct()
	k.store.gate.Leave(pass)

	if overlapping {
		b.overlap()
	}
	for i, rest := 0, b.swapped; i < len(keys); i++ {
		if len(rest) > 0 && rest[0] == i {
			rest = rest[1:]
		} else {
			b.get(i)
		}
	}
	for began := time.Now(); b.getSwapped(); {
		if !overlapping && time.Since(began) > time.Duration(b.next.Load())*cachedRead {
			overlapping = true
			b.overlap()
		}
	}
	b.helpers.Wait()
	return b.values, b.err
}

type batch struct {
	kind         *Kind
	keys, values [][]byte
	swapped      []int        // indexes of keys
	next         atomic.Int64 // of those
	helpers      sync.WaitGroup

	failing sync.Once
	err     error
}

func (b *batch) get(i int) {
	switch value, err := b.kind.Get([]byte{}, b.keys[i]); {
	case err == nil:
		b.values[i] = value
	case !errors.Is(err, ErrNotFound):
		b.failing.Do(func() { b.err = fmt.Errorf("key %d: %w", i, err) })
	}
}

func (b *batch) getSwapped() bool {
	n := int(b.next.Add(1))
	if n <= len(b.swapped) {
		b.get(b.swapped[n-1])
	}
	return n < len(b.swapped)
}

func (b *batch) overlap() {
	for range min(len(b.swapped)-int(b.next.Load()), maxOverlap) - 1 {
		b.helpers.Go(func() {
			for b.getSwapped() {
				continue
			}
		})
	}
}
