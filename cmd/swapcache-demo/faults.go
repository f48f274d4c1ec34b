package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/kv"
)

// faultRun puts a cache through one fault after another, and verifies every value that it gives.
type faultRun struct {
	cfg    config
	log    io.Writer
	opts   kv.Options
	fs     *faultfs.FS
	store  *kv.Store
	kind   *kv.Kind
	rng    *rand.Rand
	writes []uint32 // to each key so far
	buf    []byte
}

// scenario is one fault, and what came of it.
type scenario struct {
	Fault   string `json:"fault"`
	Writes  int64  `json:"writes"`
	Hits    int64  `json:"hits"`
	Misses  int64  `json:"misses"`
	Dropped int64  `json:"dropped"`
	Wrong   int64  `json:"wrong"`
	Note    string `json:"note,omitempty"`

	hook    faultfs.Hook
	restart func() error // if not nil, it runs before the reads and writes
}

const faultDiskTimeout = 300 * time.Millisecond

func (d *faultRun) scenarios() (scenarios []*scenario, unhang func()) {
	fail := func(err error, odds int, ops ...faultfs.Op) faultfs.Hook {
		return func(op faultfs.Op, _ int) error {
			if slices.Contains(ops, op) && rand.IntN(odds) == 0 {
				return err
			}
			return nil
		}
	}
	hung := make(chan struct{})
	return []*scenario{
		{Fault: "none"},
		{Fault: "disk full", hook: fail(syscall.ENOSPC, 1, faultfs.Write)},
		{Fault: "I/O errors", hook: fail(syscall.EIO, 10, faultfs.Read, faultfs.Write)},
		{Fault: "torn writes", hook: fail(faultfs.ErrTorn, 4, faultfs.Write)},
		{Fault: "lost writes", hook: fail(faultfs.ErrLost, 4, faultfs.Write)},
		{Fault: "flipped bits", hook: fail(faultfs.ErrFlipped, 10, faultfs.Read, faultfs.Write)},
		{Fault: "hung writes", hook: func(op faultfs.Op, _ int) error {
			if op == faultfs.Write {
				<-hung
			}
			return nil
		}},
		{Fault: "kill", restart: func() error {
			d.fs.Kill()
			_ = d.store.Close()
			return d.open()
		}},
		{Fault: "restart", restart: func() error { return errors.Join(d.store.Close(), d.open()) }},
		{Fault: "none again"},
	}, sync.OnceFunc(func() { close(hung) })
}

func (d *faultRun) open() (err error) {
	d.fs = new(faultfs.FS)
	d.opts.Seams = seam.Set{FS: d.fs}
	d.opts.Logger = slog.New(slog.NewTextHandler(d.fs.WhileAlive(d.log), nil))
	d.store, err = kv.Open(d.opts)
	if err == nil {
		d.kind, err = d.store.CreateKind(swapcache.KindName, kv.KindOptions{})
	}
	return err
}

func runFaults(ctx context.Context, cfg config, dir string, stdout, stderr io.Writer) (err error) {
	d := &faultRun{
		cfg: cfg, log: stderr, rng: rand.New(rand.NewPCG(1, 1)), writes: make([]uint32, cfg.keys()), buf: make([]byte, cfg.valueSize),
		opts: cfg.storeOptions(dir),
	}
	d.opts.DiskTimeout = faultDiskTimeout
	if err := d.open(); err != nil {
		return err
	}
	defer func() {
		if d.store != nil {
			err = errors.Join(err, d.store.Close())
		}
	}()
	table := stdout
	if cfg.json {
		table = stderr
	}
	const row = "%-13s %9s %9s %9s %9s %6s  %s\n"
	fmt.Fprintf(table, row, "FAULT", "WRITES", "HITS", "MISSES", "DROPPED", "WRONG", "")
	scenarios, unhang := d.scenarios()
	defer unhang()
	var wrong int64
	for _, a := range scenarios {
		if err := d.runScenario(ctx, a, cfg.duration/time.Duration(len(scenarios))); err != nil {
			return err
		}
		if a.Fault == "hung writes" {
			unhang()
		}
		fmt.Fprintf(table, row, a.Fault, count(a.Writes), count(a.Hits), count(a.Misses), count(a.Dropped), count(a.Wrong), a.Note)
		wrong += a.Wrong
	}
	if cfg.json {
		err = writeJSON(stdout, scenarios)
	}
	if wrong > 0 {
		return fmt.Errorf("%s values came back wrong", count(wrong))
	}
	return errors.Join(err, d.store.Check())
}

// runScenario starts from a cache that holds every key, so that each scenario's misses are its own.
func (d *faultRun) runScenario(ctx context.Context, a *scenario, length time.Duration) error {
	for d.store.Stats().Disk.Stalled {
		time.Sleep(time.Millisecond)
	}
	key := make([]byte, workload.KeyLen)
	for i := 0; i < len(d.writes) && ctx.Err() == nil; i++ {
		if err := d.set(key, i); err != nil {
			return err
		}
	}
	if a.restart != nil {
		if err := a.restart(); err != nil {
			return err
		}
		start := d.store.Stats().Start
		a.Note = fmt.Sprintf("%s of %s entries back in %v", count(start.Entries), count(int64(len(d.writes))), roundLatency(start.Took))
	}
	before := d.store.Stats().Evictions.Fault
	d.fs.SetHook(a.hook)
	defer d.fs.SetHook(nil)
	for began := time.Now(); time.Since(began) < length && ctx.Err() == nil; a.Writes++ {
		if err := errors.Join(d.set(key, d.rng.IntN(len(d.writes))), d.get(key, d.rng.IntN(len(d.writes)), a)); err != nil {
			return err
		}
	}
	stats := d.store.Stats()
	a.Dropped = stats.Evictions.Fault - before
	if stats.Disk.Stalled {
		a.Note = fmt.Sprintf("writers stopped waiting after %v", faultDiskTimeout)
	}
	return ctx.Err()
}

func (d *faultRun) id(i int) uint64 { return uint64(i)<<32 | uint64(d.writes[i]) }

func (d *faultRun) set(key []byte, i int) error {
	d.writes[i]++
	return d.kind.Set(workload.Key(key, i), workload.Fill(d.buf, d.id(i)))
}

func (d *faultRun) get(key []byte, i int, a *scenario) error {
	value, err := d.kind.Get(d.buf[:0], workload.Key(key, i))
	switch {
	case errors.Is(err, kv.ErrNotFound):
		a.Misses++
	case err != nil:
		return err
	case len(value) == len(d.buf) && workload.Verify(value, d.id(i)):
		a.Hits++
	default:
		a.Wrong++
	}
	return nil
}
