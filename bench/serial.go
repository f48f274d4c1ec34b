package main

import (
	"errors"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/base/holdtime"
)

// serialLoad is a load on a full cache.
type serialLoad struct {
	disk            int64
	keys, valueSize int
	// request makes the i-th request, for which key has been drawn.
	request func(c *client, i, key int)
}

const (
	serialMemory   = 256 * mib
	serialRequests = 2_000_000
)

func setNewKey(c *client, i, _ int) { c.set(1<<30 + i) }

func getOrSetKey(c *client, _, key int) {
	if !c.get(key) {
		c.set(key)
	}
}

func overwriteOneInTen(c *client, i, key int) {
	if i%10 == 0 {
		c.set(key)
	} else {
		getOrSetKey(c, i, key)
	}
}

var serialLoads = map[string]serialLoad{
	"RAM only: new keys":      {keys: 2_000_000, valueSize: 256, request: setNewKey},
	"RAM only: get-or-set":    {keys: 4_000_000, valueSize: 256, request: getOrSetKey},
	"with a disk: new keys":   {disk: gib, keys: 1_500_000, valueSize: 1000, request: setNewKey},
	"with a disk: get-or-set": {disk: gib, keys: 2_500_000, valueSize: 1000, request: getOrSetKey},
	"with a disk: 90/10":      {disk: gib, keys: 2_500_000, valueSize: 1000, request: overwriteOneInTen},
}

// benchSerial measures how much of a full cache's work only one core at a time can do: for how long the locks that cover
// the whole store are held, and the one goroutine that writes the live bitmap runs, beside the CPU time of the process.
// Those times are by the wall clock, so they include any wait for a processor, and err on the high side.
//
// The files are in RAM, since a wait for the device is no work, and would hide the share of what is.
func benchSerial(_, dir string) (_ []figure, err error) {
	load := serialLoads[*shape]
	opts := swapcache.Options{Memory: serialMemory, Disk: load.disk}
	if load.disk != 0 {
		opts.Dir = dir
	}
	s, err := openOurs(opts)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.Clear(), s.Close()) }()
	d := dataset{store: s, keys: load.keys, valueSize: load.valueSize}
	keys := drawShape{d.keys, 0.9}.draw()
	d.fill()
	evicted := s.Stats().Evictions.Live()

	holdtime.Enable()
	cpuAtStart := cpuTime()
	d.each(serialRequests, func(c *client, i int) { load.request(c, i, int(keys[i%len(keys)])) })
	cpu := cpuTime() - cpuAtStart
	if evicted == 0 || s.Stats().Evictions.Live() == evicted {
		return nil, errors.New("the cache was not full")
	}
	var locked, busiest time.Duration
	for _, l := range []holdtime.Lock{holdtime.Eviction, holdtime.DiskTable, holdtime.Superblocks, holdtime.IndexResize} {
		locked, busiest = locked+l.Total(), max(busiest, l.Total())
	}
	bitmap := holdtime.LiveBitmap.Total()
	// Amdahl's law, for the busiest of them: they do not exclude each other.
	serial := max(busiest, bitmap).Seconds() / cpu.Seconds()
	return []figure{
		{*shape + ": under store-wide locks (%)", 100 * locked.Seconds() / cpu.Seconds(), lower},
		{*shape + ": writing the live bitmap (%)", 100 * bitmap.Seconds() / cpu.Seconds(), lower},
		{*shape + ": speed-up that this allows on 32 cores", 1 / (serial + (1-serial)/32), higher},
	}, nil
}
