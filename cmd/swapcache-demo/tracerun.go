package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/kv"
)

// traceRun is the run with -trace. It replays the trace into an empty cache of each size in turn.
type traceRun struct {
	cfg            config
	source         *traceSource
	stdout, stderr io.Writer
}

func runTrace(ctx context.Context, cfg config, stdin io.Reader, stdout, stderr io.Writer) (err error) {
	source, err := openTraceSource(cfg.trace, stdin)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.close()) }()
	r := traceRun{cfg, source, stdout, stderr}
	if len(cfg.sizes) > 1 {
		return r.compareSizes(ctx)
	}
	s, err := r.replayAt(ctx, 0)
	if err != nil {
		return err
	}
	return errors.Join(s.write(stdout, cfg.json), s.verdict())
}

func (r traceRun) compareSizes(ctx context.Context) error {
	if err := r.source.allowRewind(r.cfg.dir); err != nil {
		return err
	}
	var results comparison
	var verdicts []error
	for i := range r.cfg.sizes {
		s, err := r.replayAt(ctx, i)
		if err == nil {
			err = r.source.rewind()
		}
		if err != nil {
			// The sizes that are done may have taken hours, so they are shown all the same.
			return errors.Join(err, results.write(r.stdout, r.cfg.json))
		}
		results, verdicts = append(results, s), append(verdicts, s.verdict())
	}
	return errors.Join(append(verdicts, results.write(r.stdout, r.cfg.json))...)
}

// replayAt makes one pass, with the i'th of the sizes.
func (r traceRun) replayAt(ctx context.Context, i int) (s summary, err error) {
	cfg, start := r.cfg, time.Now()
	cfg.cacheSize = cfg.sizes[i]
	pass, err := r.source.startPass(ctx)
	if err != nil {
		return s, err
	}
	defer pass.stop()
	if i == 0 {
		for _, note := range pass.Notes {
			fmt.Fprintf(r.stderr, "swapcache-demo: %s: %s\n", pass.name, note)
		}
	}
	dir, err := makeSwapDir(cfg, r.stderr)
	if err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, dir.remove()) }()

	opts, clock := cfg.storeOptions(dir.path), new(traceClock)
	opts.Scratch = !cfg.durable
	if pass.Timed {
		opts.Seams.Clock = clock
	}
	store, err := kv.Open(opts)
	if err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	kind, err := store.CreateKind(swapcache.KindName, kv.KindOptions{})
	if err != nil {
		return s, err
	}

	cache, phase := kindAsCache{kind, store}, "replaying"
	if len(cfg.sizes) > 1 {
		phase = fmt.Sprintf("size %d of %d", i+1, len(cfg.sizes))
	}
	d := newDriver(cache, startProgress(cfg.progressTo(r.stdout, r.stderr), cache))
	d.progress.begin(phase, pass.size)
	err = (&replayer{driver: d, kind: kind, clock: clock, values: cfg.values(), largest: int64(cfg.largestValue())}).replay(ctx, pass)
	d.progress.stop()
	return d.summarize(cfg, time.Since(start)), err
}

// kindAsCache stands in for a swapcache.Cache, which cannot be given another clock.
type kindAsCache struct {
	*kv.Kind
	store *kv.Store
}

func (c kindAsCache) Stats() swapcache.Stats { return c.store.Stats() }
