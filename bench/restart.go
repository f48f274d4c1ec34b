package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/kv"
)

var restartShapes = map[string]struct {
	keys, size int
	memory     int64
}{
	"1M × 1 KiB":   {1_000_000, kib, 64 * mib},
	"10M × 1 KiB":  {10_000_000, kib, 640 * mib},
	"2.5M × 100 B": {2_500_000, 100, 64 * mib},
}

// benchRestart fills a cache and closes it. A child process, "closed", then times Open and exits without
// Close. That leaves the directory as a kill would, so a second child, "killed", times Open after a kill.
func benchRestart(name, dir string) ([]figure, error) {
	sh := restartShapes[*shape]
	opts := swapcache.Options{Memory: sh.memory, Dir: dir, Disk: 32 * gib, Logger: slog.New(slog.DiscardHandler)}
	if name != "swapcache" {
		return reopen(opts, sh.keys, map[string]kv.Ending{"closed": kv.Closed, "killed": kv.Killed}[name])
	}
	s, err := openOurs(opts)
	if err != nil {
		return nil, err
	}
	write := float64(sh.keys) / dataset{store: s, keys: sh.keys, valueSize: sh.size}.fill()
	start := time.Now()
	if err := s.Close(); err != nil {
		return nil, err
	}
	closing := time.Since(start).Seconds()
	closed, errClosed := runProcess("restart", "closed", dir, "-shape", *shape)
	killed, errKilled := runProcess("restart", "killed", dir, "-shape", *shape)
	bare, errBare := readThrough(dir)
	if err := errors.Join(errClosed, errKilled, errBare); err != nil {
		return nil, err
	}
	figures := []figure{
		{"write (s)", write, forInformation},
		{"Close (s)", closing, forInformation},
		{"Open after Close (s)", closed[0].Value, forInformation},
		{"Open after Close ÷ write", closed[0].Value / write, forInformation},
		{"Open after a kill (s)", killed[0].Value, forInformation},
		{"scan speed ÷ bare sequential read", bare / killed[0].Value, forInformation},
		{"peak RSS of either Open ÷ Memory", max(closed[1].Value, killed[1].Value) / float64(sh.memory), forInformation},
	}
	for i := range figures {
		figures[i].Name += ", " + *shape
	}
	return figures, nil
}

// reopen returns the time and the RSS that Open takes. The process then ends without Close, as if killed.
func reopen(opts swapcache.Options, keys int, want kv.Ending) ([]figure, error) {
	before, _ := workload.RSS()
	start := time.Now()
	s, err := openOurs(opts)
	if err != nil {
		return nil, err
	}
	took := time.Since(start)
	_, peak := workload.RSS()
	if got := s.Stats().Start; got.After != want || got.Entries != int64(keys) {
		return nil, fmt.Errorf("it started with %+v", got)
	}
	return []figure{{Value: took.Seconds()}, {Value: float64(peak - before)}}, nil
}

// readThrough returns the seconds that it takes to read the swap files from start to end, 1 MiB at a time with direct I/O.
func readThrough(dir string) (float64, error) {
	files, err := vfs.OpenDir(dir)
	if err != nil {
		return 0, err
	}
	defer files.Close()
	names, err := files.List()
	start, buf := time.Now(), aligned(mib)
	for _, name := range names {
		if !strings.HasSuffix(name, ".swap") {
			continue
		}
		f, err := files.Open(name)
		if err != nil {
			return 0, err
		}
		_, err = f.Direct()
		for off := int64(0); err == nil; off += mib {
			_, err = f.ReadAt(buf, off)
		}
		_ = f.Close()
		if !errors.Is(err, io.EOF) {
			return 0, err
		}
	}
	return time.Since(start).Seconds(), err
}
