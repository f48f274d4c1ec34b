// Command swapcache-demo stores far more than its memory limit in a cache, reads it
// back, verifies every byte, and reports what that cost. With -trace it replays a trace instead,
// at one size of cache or several.
// With -processes, worker processes share the cache, and with -kill it kills them as they go.
// With -faults it injects one fault after another.
//
// It exits with 1 on a wrong or lost value or any other failure, 2 on bad usage, and 130 if interrupted.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"time"

	"github.com/swapcache/swapcache"
)

func main() {
	workIfAssigned()
	// The demo reports its RSS, which includes garbage. By default up to 4 MiB of that could accumulate.
	debug.SetGCPercent(25)
	ctx, stop := signal.NotifyContext(context.Background(), stopSignals...)
	code := run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	cfg, err := parseFlags(args, stderr)
	if errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		fmt.Fprintf(stderr, "swapcache-demo: %v (-help lists the flags)\n", err)
		return 2
	}
	err = demo(ctx, cfg, stdin, stdout, stderr)
	switch {
	case errors.Is(err, context.Canceled):
		fmt.Fprintln(stderr, "swapcache-demo: interrupted")
		return 130
	case err != nil:
		fmt.Fprintln(stderr, "swapcache-demo:", err)
		return 1
	}
	return 0
}

func demo(ctx context.Context, cfg config, stdin io.Reader, stdout, stderr io.Writer) (err error) {
	if cfg.trace != "" {
		return runTrace(ctx, cfg, stdin, stdout, stderr)
	}
	start := time.Now()
	load := func(d *driver) error { return d.synthetic(ctx, cfg, start) }
	swapDir, err := makeSwapDir(cfg, stderr)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, swapDir.remove()) }()
	opts := swapcache.Options{
		Memory: int64(cfg.memory), Dir: swapDir.path, Disk: int64(cfg.disk), BufferedIO: cfg.buffered, Durable: cfg.durable, Compress: cfg.compress,
		Scratch: !cfg.durable, Lock: swapcache.LockMode(cfg.lock), Pages: cfg.pages,
	}
	if cfg.faults {
		return runFaults(ctx, cfg, opts.Dir, stdout, stderr)
	}
	var cache *swapcache.Cache
	if cfg.processes == 0 {
		cache, err = swapcache.Open(opts)
	} else {
		var dir scratchDir
		cache, dir, err = openShared(opts, cfg.dir)
		if err == nil {
			defer func() { err = errors.Join(err, dir.remove()) }()
			fmt.Fprintf(stderr, "swapcache-demo: to watch the store, run: swapcache top %s\n", sharedFile(dir))
			load = func(d *driver) error { return d.shared(ctx, cfg, cache, sharedFile(dir), start) }
		}
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close()) }()

	d := newDriver(cache, startProgress(cfg.progressTo(stdout, stderr), cache))
	err = load(d)
	d.progress.stop()
	if err != nil {
		return err
	}
	s := d.summarize(cfg, time.Since(start))
	return errors.Join(s.write(stdout, cfg.json), s.verdict())
}
