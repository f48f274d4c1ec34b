package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache"
)

const (
	durable  = "swapcache, Durable"
	bareSync = "bare sync"
)

// durableFillSize is large enough that a fill does not end before the first background sync.
const durableFillSize = 2 * gib

// benchDurableFill writes new keys, for each of two sizes of value, and then as many bytes to a bare file.
func benchDurableFill(name, dir string) ([]figure, error) {
	var figures []figure
	for _, size := range []int{1000, 16_000} {
		s, err := openOurs(swapcache.Options{Memory: 128 * mib, Dir: filepath.Join(dir, fmt.Sprint(size)), Disk: 4 * gib, Durable: name == durable})
		if err != nil {
			return nil, err
		}
		d := dataset{store: s, keys: durableFillSize / size, valueSize: size}
		rate := d.fill()
		if held := s.Stats().Entries; held != int64(d.keys) {
			return nil, fmt.Errorf("it holds %d keys of %d", held, d.keys)
		}
		figures = append(figures, figure{fmt.Sprintf("%d B (MiB/s)", size), rate * float64(size) / mib, higher})
		if err := s.Close(); err != nil {
			return nil, err
		}
	}
	rate, err := bareFill(dir, name == durable)
	return append(figures, figure{"a bare file, synced as often (MiB/s)", rate, forInformation}), err
}

// bareFill is what the device makes of benchDurableFill's writes and syncs, with no cache in between.
func bareFill(dir string, synced bool) (rate float64, err error) {
	f, err := createDirect(dir)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	start, written := time.Now(), make(chan error, 1)
	go func() {
		err := writeBare(f, durableFillSize)
		rate = durableFillSize / mib / time.Since(start).Seconds() // as for the cache, a sync in progress is not waited for
		written <- err
	}()
	for everySecond := time.Tick(time.Second); ; {
		select {
		case errWrite := <-written:
			return rate, errors.Join(errWrite, err)
		case <-everySecond:
			if synced {
				err = errors.Join(err, f.Sync())
			}
		}
	}
}

// benchDurableWrites overwrites keys that are only on disk, each once, so that every call has to wait for a sync.
func benchDurableWrites(name, dir string) ([]figure, error) {
	var figures []figure
	for _, goroutines := range []int{1, 64} {
		measure := func() (float64, error) {
			return durableOverwrites(filepath.Join(dir, fmt.Sprint(goroutines)), goroutines)
		}
		if name == bareSync {
			measure = func() (float64, error) { return bareSyncs(dir) }
		}
		rate, err := measure()
		if err != nil {
			return nil, err
		}
		figures = append(figures, figure{fmt.Sprintf("overwrites, %d at once (k/s)", goroutines), rate / 1e3, higher})
	}
	return figures, nil
}

func durableOverwrites(dir string, goroutines int) (rate float64, err error) {
	const keys, swapped, samples = 200_000, 100_000, 500
	s, err := openOurs(swapcache.Options{Memory: 32 * mib, Dir: dir, Disk: 2 * gib, Durable: true})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	d := dataset{store: s, keys: keys, valueSize: 1000}
	d.fill()
	order := rand.New(rand.NewPCG(1, 1)).Perm(swapped)
	if err := errors.Join(s.Flush(), checkSwapped(s, d, order[:samples])); err != nil {
		return 0, err
	}
	order = order[samples:]
	return d.eachOn(goroutines, min(len(order), 3000+1000*goroutines), func(c *client, i int) { c.set(order[i]) }), nil
}

// bareSyncs returns how many times a second one goroutine can change a word in a file, and sync that.
func bareSyncs(dir string) (float64, error) {
	const size, count = mib, 3000
	f, err := os.Create(filepath.Join(dir, "bare"))
	if err != nil {
		return 0, err
	}
	defer f.Close()
	for off := 0; off < size && err == nil; off += 4 * kib { // a page at a time, or the page cache would write back larger pieces
		_, err = f.Write(make([]byte, 4*kib))
	}
	err = errors.Join(err, f.Sync())
	start := time.Now()
	for i := 0; i < count && err == nil; i++ {
		_, err = f.WriteAt([]byte("a change"), int64(i)*4*kib%size)
		err = errors.Join(err, unix.Fdatasync(int(f.Fd())))
	}
	return count / time.Since(start).Seconds(), err
}
