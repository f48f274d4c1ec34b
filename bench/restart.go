package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/kv"
)

var restartShapes = map[string]struct {
	keys, size int
	memory     int64
}{
	"10M × 1 KiB":  {10_000_000, kib, 640 * mib},
	"2.5M × 100 B": {2_500_000, 100, 64 * mib},
	"500k × 16 kB": {500_000, 16_000, 64 * mib},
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
	if err := errors.Join(errClosed, errKilled); err != nil {
		return nil, err
	}
	figures := []figure{
		{"write (s)", write, forInformation},
		{"Close (s)", closing, forInformation},
		{"Open after Close (s)", closed[0].Value, forInformation},
		{"Open after a kill (s)", killed[0].Value, forInformation},
		{"Open after a kill ÷ after Close", killed[0].Value / closed[0].Value, forInformation},
		{"read after a kill ÷ data (%)", 100 * killed[2].Value / float64(sh.keys*sh.size), forInformation},
		{"peak RSS of either Open ÷ Memory", max(closed[1].Value, killed[1].Value) / float64(sh.memory), forInformation},
	}
	for i := range figures {
		figures[i].Name += ", " + *shape
	}
	return figures, nil
}

// reopen returns the time and the RSS that Open takes, and the bytes that it reads. The process then ends without Close, as if killed.
func reopen(opts swapcache.Options, keys int, want kv.Ending) ([]figure, error) {
	before, _ := workload.RSS()
	readBefore, errBefore := bytesRead()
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
	read, err := bytesRead()
	return []figure{{Value: took.Seconds()}, {Value: float64(peak - before)}, {Value: float64(read - readBefore)}}, errors.Join(errBefore, err)
}

// bytesRead returns how much this process has read, by the kernel's count: through system calls, or from
// devices if that is more, as it is with asynchronous I/O and read-ahead.
func bytesRead() (int64, error) {
	text, err := os.ReadFile("/proc/self/io")
	if err != nil {
		return 0, err
	}
	var calls, devices, other int64
	_, err = fmt.Sscanf(string(text), "rchar: %d\nwchar: %d\nsyscr: %d\nsyscw: %d\nread_bytes: %d", &calls, &other, &other, &other, &devices)
	return max(calls, devices), err
}
