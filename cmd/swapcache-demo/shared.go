package main

import (
	"context"
	"errors"
	"path/filepath"
	"syscall"
	"time"

	"github.com/swapcache/swapcache"
)

// openShared makes the store in shared memory, or under parent if there is too little of that.
// The caller removes the directory that it is in.
func openShared(opts swapcache.Options, parent string) (c *swapcache.Cache, dir scratchDir, err error) {
	parents := []string{parent}
	if inMemory("/dev/shm") {
		parents = []string{"/dev/shm", parent}
	}
	for _, parent := range parents {
		dir, err = makeScratchDir(parent)
		if err != nil {
			continue
		}
		opts.Shared = sharedFile(dir)
		c, err = swapcache.Open(opts)
		if err == nil {
			return c, dir, nil
		}
		err = errors.Join(err, dir.remove())
		if !errors.Is(err, syscall.ENOSPC) {
			break
		}
	}
	return nil, scratchDir{}, err
}

func sharedFile(dir scratchDir) string { return filepath.Join(dir.path, "store") }

// shared is the run with -processes. Worker processes store the data, and go on writing and reading until half of the
// time has passed. Then this process checks the store and reads everything back.
func (d *driver) shared(ctx context.Context, cfg config, cache *swapcache.Cache, file string, start time.Time) error {
	b, err := openScoreboard(cache, plan{
		Shared: file, Workers: cfg.processes, Keys: cfg.keys(), ValueSize: int(cfg.valueSize), Values: cfg.values(),
		Lock: swapcache.LockMode(cfg.lock), Pages: cfg.pages,
	})
	if err != nil {
		return err
	}
	c := &supervisor{scoreboard: b, kill: cfg.kill}
	if err := c.run(ctx, d.progress, start.Add(cfg.duration/2)); err != nil {
		return err
	}
	if err := cache.Store().Check(); err != nil {
		return err
	}
	d.verified.Add(int64(b.Verified.Value()))
	d.mismatches.Add(int64(b.Mismatches.Value()))
	d.lost.Add(int64(b.Lost.Value()))
	d.kills = c.kills.Load()
	for _, slowest := range b.slowest {
		d.slowest = max(d.slowest, time.Duration(slowest.Value()*float64(time.Second)))
	}
	return d.readBack(ctx, cfg, start, func(i int, value []byte) bool { return b.matches(i, value, b.written(i%b.Workers)) })
}
