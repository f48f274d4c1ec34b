package kv_test

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// event is a call on a key. Values go by their ids, with 0 for none. It is logged when it begins and again when it ends.
type event struct {
	Op          string
	Key         int
	Expect, Put int64
	Got         int64
	OK          bool
	Began       int64
	Ended       int64 // 0 if its process was killed first
}

const (
	historyKeys = 400
	counterKeys = 2 // the first ones
)

var registers = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		byKey := map[int][]porcupine.Operation{}
		for _, op := range history {
			key := op.Input.(event).Key
			byKey[key] = append(byKey[key], op)
		}
		return slices.Collect(maps.Values(byKey))
	},
	Init: func() any { return int64(0) },
	Step: func(state, input, _ any) (bool, any) {
		now, e := state.(int64), input.(event)
		unknown := e.Ended == 0
		switch e.Op {
		case "set":
			return true, e.Put
		case "add":
			return unknown || e.Got == now+1, now + 1
		case "touch":
			return unknown || e.OK == (now != 0), now
		case "swap":
			if now == e.Expect {
				return unknown || e.OK, e.Put
			}
			return unknown || !e.OK, now
		}
		return unknown || e.Got == now, now
	},
}

// historian makes calls, and logs them.
type historian struct {
	kind *kv.Kind
	log  *json.Encoder
	rng  *rand.Rand
	buf  []byte
}

func monotonic() int64 {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		panic(err)
	}
	return now.Nano()
}

func (h *historian) record(e event, call func(*event) error) error {
	e.Began = monotonic()
	if err := h.log.Encode(e); err != nil {
		return err
	}
	if err := call(&e); err != nil && !errors.Is(err, kv.ErrNotFound) {
		return err
	}
	e.Ended = monotonic()
	return h.log.Encode(e)
}

func (h *historian) value(id int64) []byte {
	b := h.buf[:8+id%int64(len(h.buf)-8)]
	binary.LittleEndian.PutUint64(b, uint64(id))
	workload.Fill(b[8:], uint64(id))
	return b
}

func idOf(value []byte) (int64, error) {
	id := binary.LittleEndian.Uint64(value)
	if !workload.Verify(value[8:], id) {
		return 0, errors.New("a value is torn")
	}
	return int64(id), nil
}

func (h *historian) step() error {
	i, id := h.rng.IntN(historyKeys>>(3*h.rng.IntN(3))), h.rng.Int64N(1<<50)+1
	k, key := h.kind, testkit.Key(i)
	if i < counterKeys {
		return h.record(event{Op: "add", Key: i}, func(e *event) (err error) {
			e.Got, err = k.Add(key, 1)
			return err
		})
	}
	switch roll := h.rng.IntN(100); {
	case roll < 25:
		return h.record(event{Op: "set", Key: i, Put: id}, func(*event) error { return k.Set(key, h.value(id)) })
	case roll < 30:
		return h.record(event{Op: "set", Key: i}, func(*event) error { return k.Delete(key) })
	case roll < 35:
		return h.record(event{Op: "touch", Key: i}, func(e *event) error {
			err := k.Touch(key, time.Hour)
			e.OK = err == nil
			return err
		})
	case roll < 45:
		return h.record(event{Op: "get", Key: i}, func(e *event) error {
			return k.View(key, func(value []byte) (err error) {
				e.Got, err = idOf(value)
				return err
			})
		})
	case roll < 75:
		return h.record(event{Op: "get", Key: i}, func(e *event) error {
			value, err := k.Get(h.buf[:0], key)
			if err == nil {
				e.Got, err = idOf(value)
			}
			return err
		})
	}
	return h.readThenSwap(i, id)
}

func (h *historian) readThenSwap(i int, id int64) error {
	k, key := h.kind, testkit.Key(i)
	var seen int64
	var version kv.Version
	err := h.record(event{Op: "get", Key: i}, func(e *event) error {
		value, v, err := k.GetVersion(h.buf[:0], key)
		if err == nil {
			e.Got, err = idOf(value)
		}
		seen, version = e.Got, v
		return err
	})
	if err != nil {
		return err
	}
	if seen != 0 && id%4 == 0 {
		id = 0
	}
	return h.record(event{Op: "swap", Key: i, Expect: seen, Put: id}, func(e *event) (err error) {
		if id == 0 {
			e.OK, err = k.CompareAndDelete(key, version)
		} else {
			e.OK, err = k.CompareAndSwap(key, h.value(id), version, 0)
		}
		return err
	})
}

// historyRole takes the store, a log to write, a seed, a number of steps and the store's number of evictors.
func historyRole(args []string) error {
	s, err := kv.Open(kv.Options{Shared: args[0], Seams: seam.Set{Evictors: number(args[4])}})
	if err != nil {
		return err
	}
	k, err := s.Kind("")
	if err != nil {
		return err
	}
	log, err := os.Create(args[1])
	if err != nil {
		return err
	}
	h := historian{k, json.NewEncoder(log), rand.New(rand.NewPCG(uint64(number(args[2])), 0)), make([]byte, 60*KiB)}
	fmt.Println("ready")
	for n := number(args[3]); err == nil && n > 0; n-- {
		err = h.step()
	}
	return errors.Join(err, s.Close())
}

func readHistory(t *testing.T, path string) (history []porcupine.Operation) {
	t.Helper()
	f, err := os.Open(path)
	require.NoError(t, err)
	defer f.Close()
	for lines := bufio.NewScanner(f); lines.Scan(); {
		var e event
		switch err := json.Unmarshal(lines.Bytes(), &e); {
		case err != nil:
			require.False(t, lines.Scan(), "only a kill cuts a line short")
		case e.Ended == 0:
			history = append(history, porcupine.Operation{Input: e, Call: e.Began, Return: math.MaxInt64})
		default:
			history[len(history)-1] = porcupine.Operation{Input: e, Call: e.Began, Return: e.Ended}
		}
	}
	return history
}

func TestHistoriesAreLinearizableUnderSwappingAndKills(t *testing.T) {
	t.Run("one evictor", func(t *testing.T) { checkHistories(t, 1, testkit.Steps(15000), 15) })
	t.Run("three evictors", func(t *testing.T) { checkHistories(t, 3, testkit.Steps(3000), 6) })
}

func checkHistories(t *testing.T, evictors, steps, kills int) {
	t.Helper()
	dir, rng := t.TempDir(), testkit.Rand(t)
	opts := sharedOptions(dir, 4*MiB, 32*MiB)
	opts.Seams.Evictors = evictors
	s := share(t, opts)
	kind(t, s, "")
	var logs []string
	start := func(steps int) *testkit.Child {
		logs = append(logs, filepath.Join(dir, fmt.Sprint("log", len(logs))))
		child := testkit.Start(t, "history", opts.Shared, logs[len(logs)-1], rng.Int(), steps, evictors)
		child.Expect("ready")
		return child
	}
	lasting := []*testkit.Child{start(steps), start(steps), start(steps)}
	for range kills {
		child := start(math.MaxInt)
		time.Sleep(time.Duration(rng.Int64N(int64(50 * time.Millisecond))))
		child.Kill()
	}
	for _, child := range lasting {
		child.Finish()
	}

	var history []porcupine.Operation
	for _, log := range logs {
		history = append(history, readHistory(t, log)...)
	}
	require.Greater(t, len(history), 3*steps)
	assert.Greater(t, s.Stats().DiskHits, int64(steps/10), "the load must swap")
	assert.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(registers, history, testkit.Hang))

	// The checker must be able to say no: have one read return a value that was never written.
	i := slices.IndexFunc(history, func(op porcupine.Operation) bool { return op.Input.(event).Op == "get" })
	spoilt := history[i].Input.(event)
	spoilt.Got = -1
	history[i].Input = spoilt
	assert.Equal(t, porcupine.Illegal, porcupine.CheckOperationsTimeout(registers, history, testkit.Hang))
}
