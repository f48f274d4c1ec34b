package main

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

func TestMain(m *testing.M) {
	workIfAssigned()
	m.Run()
}

// runDemo runs the command in a directory that does not exist yet, and checks that it is gone afterwards.
func runDemo(ctx context.Context, t *testing.T, stdin io.Reader, args string) (code int, stdout, stderr string) {
	t.Helper()
	var out, errs bytes.Buffer
	dir := t.TempDir()
	code = run(ctx, append([]string{"-dir", filepath.Join(dir, "new", "dir")}, strings.Fields(args)...), stdin, &out, &errs)
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, left)
	return code, out.String(), errs.String()
}

func runJSON(t *testing.T, stdin, args string) (s summary) {
	t.Helper()
	code, out, errs := runDemo(t.Context(), t, strings.NewReader(stdin), "-json "+args)
	require.Zero(t, code, errs)
	require.NoError(t, json.Unmarshal([]byte(out), &s))
	return s
}

func TestDemoSwapsAndVerifies(t *testing.T) {
	s := runJSON(t, "", "-memory 4m -duration 1s")
	assert.EqualValues(t, 8*(4<<20)/4096, s.Entries)
	assert.Greater(t, s.SwappedOut, size(28<<20))
	assert.EqualValues(t, (s.Entries+s.Hits)*4096, s.Verified)
	assert.Positive(t, s.RAM.P50)
	assert.Positive(t, s.SSD.P50)
	assert.Zero(t, s.Misses)
}

func TestCompressingDemoHoldsMoreThanItsDisk(t *testing.T) {
	s := runJSON(t, "", "-compress -memory 4m -disk 12m -data 20m -duration 100ms")
	assert.InDelta(t, 3, s.CompressionRatio, 0.2)
	assert.Zero(t, s.Evictions)
}

func TestDurableDemoLeavesNothingBehind(t *testing.T) {
	s := runJSON(t, "", "-durable -memory 4m -data 8m -duration 100ms")
	assert.EqualValues(t, (8<<20)/4096, s.Entries)
	assert.Zero(t, s.Misses)
}

func TestWorkersShareTheCacheAndAreKilled(t *testing.T) {
	if runtime.GOOS != "linux" {
		code, _, errs := runDemo(t.Context(), t, nil, "-processes 2")
		assert.Equal(t, 1, code)
		assert.Contains(t, errs, "needs Linux")
		return
	}
	// Only a kill that lands inside a call needs a repair, and the few kills of one run can all miss.
	var s summary
	for deadline := time.Now().Add(testkit.Hang); s.Repairs == 0 && !t.Failed() && time.Now().Before(deadline); {
		s = runJSON(t, "", "-memory 8m -data 32m -processes 3 -kill -duration 3s")
		assert.Equal(t, 3, s.Processes)
		assert.Positive(t, s.Kills)
		assert.Greater(t, s.Verified, size(32<<20+s.Hits*4096), "the workers verify too")
		assert.Zero(t, s.Misses)
	}
	assert.Positive(t, s.Repairs)
}

func TestBoardKnowsAStaleValue(t *testing.T) {
	cache, err := swapcache.Open(swapcache.Options{Memory: 4 << 20})
	require.NoError(t, err)
	defer cache.Close()
	b, err := openScoreboard(cache, plan{Workers: 2, Keys: 5, ValueSize: 100})
	require.NoError(t, err)
	b.writes[0].Set(7) // keys 0, 2, 4, 0, 2, 4, 0; and 2 may be next
	for i, rounds := range map[int][]bool{0: {false, false, true, false}, 2: {false, true, true, false}, 4: {false, true, false, false}} {
		for round, want := range rounds {
			assert.Equal(t, want, b.matches(i, workload.Fill(make([]byte, 100), b.id(i, round)), 7), "key %d, round %d", i, round)
		}
	}
	require.NoError(t, b.read(cache, 1, make([]byte, 16), nil))
	assert.Zero(t, b.Lost.Value(), "it was never written")
	require.NoError(t, b.read(cache, 4, make([]byte, 16), nil))
	assert.InDelta(t, 1, b.Lost.Value(), 0)
}

func TestMissesAreNoFailureWhereThereIsNoRoom(t *testing.T) {
	code, out, _ := runDemo(t.Context(), t, nil, "-memory 4m -disk 0 -duration 100ms")
	assert.Zero(t, code)
	assert.Contains(t, out, "peak RSS")
	assert.NotContains(t, out, "\x1b", "it is not on a terminal")
}

func TestTrace(t *testing.T) {
	s := runJSON(t, "Key;Size\r\na;10\r\nb;20\r\na;10\r\nhuge;9999999\r\nb;30\r\n", "-memory 4m -trace -")
	assert.Equal(t, []int64{5, 2, 3, 1, 30}, []int64{s.Requests, s.Hits, s.Misses, s.TooLarge, int64(s.Verified)})

	code, _, errs := runDemo(t.Context(), t, strings.NewReader("a,1\n"+strings.Repeat("k", 70000)+",1\n"), "-trace -")
	assert.Equal(t, 1, code)
	assert.Contains(t, errs, "line 2: swapcache: too large: the key is 70000 B")
}

func TestInterruptCleansUp(t *testing.T) {
	silent, w := io.Pipe()
	defer w.Close()
	for _, args := range []string{"-memory 4m -duration 1h", "-trace -", "-trace - -memory 4m,8m"} {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(100*time.Millisecond, cancel)
		code, _, _ := runDemo(ctx, t, silent, args)
		assert.Equal(t, 130, code, args)
	}
}

// liar spoils what a cache returns.
type liar struct {
	*swapcache.Cache
	spoil func([]byte) ([]byte, error)
}

func (l liar) Get(dst, key []byte) ([]byte, error) {
	value, err := l.Cache.Get(dst, key)
	if err != nil || key[len(key)-1] != 7 {
		return value, err
	}
	return l.spoil(value)
}

func TestBrokenPromiseFailsTheRun(t *testing.T) {
	for _, c := range []struct {
		want  string
		spoil func([]byte) ([]byte, error)
	}{
		{"wrong", func(v []byte) ([]byte, error) { v[len(v)-1] ^= 1; return v, nil }},
		{"wrong", func(v []byte) ([]byte, error) { return v[:0], nil }},
		{"missed", func(v []byte) ([]byte, error) { return v[:0], swapcache.ErrNotFound }},
	} {
		cache, err := swapcache.Open(swapcache.Options{Memory: 4 << 20})
		require.NoError(t, err)
		cfg := config{data: 100 << 10, valueSize: 1001, duration: time.Millisecond}
		d := newDriver(liar{cache, c.spoil}, startProgress(io.Discard, cache))
		require.NoError(t, d.synthetic(t.Context(), cfg, time.Now()))
		d.progress.stop()
		require.ErrorContains(t, d.summarize(cfg, 0).verdict(), c.want)
		require.NoError(t, cache.Close())
	}
}

func TestBadUsageNamesTheFlag(t *testing.T) {
	for args, want := range map[string]string{
		"-memory 1m": "-memory", "-memory 64 MiB": `"MiB" is not a flag`, "-disk 5": "-disk", "-lock maybe": "-lock",
		"-value-size 0": "-value-size", "-value-size 17m": "-value-size", "-data 1": "-data", "-trace x -data 1g": "-data",
		"-processes 0": "-processes", "-processes 999": "-processes", "-trace x -kill": "-kill", "-durable -disk 0": "-durable",
		"-memory 4m,8m": "add -trace", "-trace x -memory 8m,1m": "-memory is 1.0 MiB", "-trace x -disk 8m,0 -durable": "-durable",
		"-trace x -memory 16,64,256m": "its own unit", "-trace x -memory 1,5GB": "with a point", "-trace x -disk 8m,": "-disk",
	} {
		code, _, errs := runDemo(t.Context(), t, nil, args)
		assert.Equal(t, 2, code, args)
		assert.Contains(t, errs, want)
	}
}

func TestFaults(t *testing.T) {
	var stdout, stderr strings.Builder
	args := []string{"-faults", "-json", "-memory", "4MiB", "-buffered", "-duration", "1s", "-dir", t.TempDir()}
	require.Zero(t, run(t.Context(), args, nil, &stdout, lockedWriter{new(sync.Mutex), &stderr}), stderr.String())
	var scenarios []scenario
	require.NoError(t, json.Unmarshal([]byte(stdout.String()), &scenarios))
	require.Len(t, scenarios, 10)
	for _, a := range scenarios {
		assert.Positive(t, a.Hits+a.Misses, a.Fault)
		if a.Fault == "none" || a.Fault == "restart" || a.Fault == "none again" {
			assert.Zero(t, a.Misses, a.Fault)
		}
	}
	assert.Contains(t, stderr.String(), "the disk has faults")
	assert.Contains(t, stderr.String(), "recovered after a kill")
}

type lockedWriter struct {
	mu *sync.Mutex
	w  io.Writer
}

func (l lockedWriter) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.w.Write(p)
}
