package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/metrics"
)

// workerVariable holds a worker's assignment, in JSON.
const workerVariable = "SWAPCACHE_DEMO_WORKER"

// plan describes a run with several processes. Key i belongs to worker i % Workers, which writes its keys in turn,
// round after round. So the number of writes that a worker has made says what each of its keys must hold.
type plan struct {
	Shared                   string
	Workers, Keys, ValueSize int
	Values                   values
	Lock                     swapcache.LockMode
	Pages                    swapcache.Pages
}

type assignment struct {
	Plan   plan
	Worker int
}

func (p plan) keysOf(worker int) int { return (p.Keys - worker + p.Workers - 1) / p.Workers }

// round returns the last round in which key i was written, once its worker has made the given writes; or -1.
func (p plan) round(i, writes int) int {
	keys := p.keysOf(i % p.Workers)
	return (writes-i/p.Workers+keys-1)/keys - 1
}

func (p plan) id(i, round int) uint64 { return uint64(round)*uint64(p.Keys) + uint64(i) }

// scoreboard holds the workers' results. They are metrics in the store, so all processes see them and a kill loses
// none.
type scoreboard struct {
	plan
	Verified   metrics.Counter            `metric:"demo_verified_bytes_total"`
	Mismatches metrics.Counter            `metric:"demo_mismatches_total"`
	Lost       metrics.Counter            `metric:"demo_lost_total"`
	Writes     metrics.Vec[metrics.Gauge] `metric:"demo_writes" help:"Sets that have returned." labels:"worker"`
	Slowest    metrics.Vec[metrics.Gauge] `metric:"demo_slowest_seconds" help:"The longest Set and Get." labels:"worker"`

	writes, slowest []metrics.Gauge
}

func openScoreboard(cache *swapcache.Cache, p plan) (*scoreboard, error) {
	b := &scoreboard{plan: p}
	registry, err := metrics.New(cache.Store())
	if err == nil {
		err = registry.Declare(b)
	}
	for worker := 0; err == nil && worker < p.Workers; worker++ {
		writes, errWrites := b.Writes.With(strconv.Itoa(worker))
		slowest, errSlowest := b.Slowest.With(strconv.Itoa(worker))
		b.writes = append(b.writes, writes)
		b.slowest = append(b.slowest, slowest)
		err = errors.Join(errWrites, errSlowest)
	}
	return b, err
}

func (b *scoreboard) written(worker int) int { return int(b.writes[worker].Value()) }

// stored returns how many keys have been written at least once.
func (b *scoreboard) stored() (n int) {
	for worker := range b.Workers {
		n += min(b.written(worker), b.keysOf(worker))
	}
	return n
}

// matches reports whether value is one that key i may have held during a read. before is how many writes the key's
// worker had made when the read began. A write that has not returned yet may already be visible, so one more is
// allowed.
func (b *scoreboard) matches(i int, value []byte, before int) bool {
	for round := max(b.round(i, before), 0); round <= b.round(i, b.written(i%b.Workers)+1); round++ {
		if len(value) == b.ValueSize && b.Values.verify(value, b.id(i, round)) {
			return true
		}
	}
	return false
}

// workIfAssigned does a worker's job and exits, if the environment says that this process is one. Otherwise it
// returns.
func workIfAssigned() {
	encoded, ok := os.LookupEnv(workerVariable)
	if !ok {
		return
	}
	var a assignment
	err := json.Unmarshal([]byte(encoded), &a)
	if err == nil {
		err = a.work(os.Stdin)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// work writes the worker's own keys, and verifies anyone's, until stdin ends.
func (a assignment) work(stdin io.Reader) (err error) {
	cache, err := swapcache.Open(swapcache.Options{Shared: a.Plan.Shared, Lock: a.Plan.Lock, Pages: a.Plan.Pages})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close()) }()
	b, err := openScoreboard(cache, a.Plan)
	if err != nil {
		return err
	}
	var stop atomic.Bool
	go func() {
		_, _ = io.Copy(io.Discard, stdin) // an error is an end too
		stop.Store(true)
	}()
	key, buf := make([]byte, workload.KeyLen), make([]byte, b.ValueSize)
	for n, keys := b.written(a.Worker), b.keysOf(a.Worker); !stop.Load(); n++ {
		began, i := time.Now(), n%keys*b.Workers+a.Worker
		if err := cache.Set(workload.Key(key, i), b.Values.fill(buf, b.id(i, n/keys))); err != nil {
			return err
		}
		b.writes[a.Worker].Set(float64(n + 1))
		if err := b.read(cache, rand.IntN(b.Keys), key, buf); err != nil {
			return err
		}
		b.slowest[a.Worker].Set(max(b.slowest[a.Worker].Value(), time.Since(began).Seconds()))
	}
	return nil
}

func (b *scoreboard) read(c cache, i int, key, buf []byte) error {
	before := b.written(i % b.Workers)
	value, err := c.Get(buf[:0], workload.Key(key, i))
	switch {
	case errors.Is(err, swapcache.ErrNotFound):
		if b.round(i, before) >= 0 {
			b.Lost.Inc()
		}
	case err != nil:
		return err
	case b.matches(i, value, before):
		b.Verified.Add(uint64(len(value)))
	default:
		b.Mismatches.Inc()
	}
	return nil
}
