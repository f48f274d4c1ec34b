package kv_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// scenario is a store and a load to compare with a map.
type scenario struct {
	name        string
	opts        kv.Options
	kinds       int
	kindOptions []kv.KindOptions // of the first few
	keys        int              // for each goroutine
	maxValue    int
	maxStream   int  // 0 means 256 KiB
	steps       int  // for each goroutine
	lossy       bool // entries may be evicted
	fillsDisk   bool // some must be, for want of room on the disk
	faulty      bool // one I/O call in fifty fails
}

var scenarios = []scenario{
	{name: "direct", opts: kv.Options{Memory: 4 * MiB, Disk: 64 * MiB}, keys: 2000, maxValue: 32 * KiB, steps: 7500},
	{name: "small values", opts: kv.Options{Memory: 4 * MiB, Disk: 24 * MiB, BufferedIO: true}, keys: 30000, maxValue: 600, steps: 75000},
	{name: "large values", opts: kv.Options{Memory: 4 * MiB, Disk: 64 * MiB, BufferedIO: true}, keys: 60, maxValue: MiB, maxStream: 3 * MiB / 2, steps: 2000},
	{name: "three kinds, three evictors, compressed", opts: kv.Options{Memory: 4 * MiB, Disk: 48 * MiB, BufferedIO: true, Compress: true, Seams: seam.Set{Evictors: 3}}, kinds: 3, keys: 2000, maxValue: 32 * KiB, steps: 15000},
	{
		name: "every sort of kind", opts: kv.Options{Memory: 8 * MiB, Disk: 48 * MiB, BufferedIO: true}, kinds: 12, keys: 2400, maxValue: 24 * KiB, steps: 15000,
		kindOptions: []kv.KindOptions{{Kept: true}, {Kept: true, InRAM: true}, {Kept: true, DiskQuota: 6 * MiB}, {DiskQuota: 6 * MiB}},
	},
	{name: "kept, RAM only", opts: kv.Options{Memory: 16 * MiB}, kinds: 1, kindOptions: []kv.KindOptions{{Kept: true}}, keys: 1500, maxValue: 8 * KiB, steps: 30000},
	{name: "Go heap", opts: kv.Options{Memory: 4 * MiB, Disk: 48 * MiB, BufferedIO: true, Seams: seam.Set{Memory: vm.Heap{}}}, keys: 700, maxValue: 100 * KiB, steps: 10000},
	{name: "colliding hashes", opts: kv.Options{Memory: 4 * MiB, Disk: 48 * MiB, BufferedIO: true, Seams: seam.Set{LostHashBits: 1<<54 - 1}}, keys: 2000, maxValue: 32 * KiB, steps: 15000},
	{name: "RAM only", opts: kv.Options{Memory: 4 * MiB}, keys: 2000, maxValue: 300 * KiB, steps: 20000, lossy: true},
	{name: "RAM only, all fits", opts: kv.Options{Memory: 40 * MiB}, keys: 2000, maxValue: 24 * KiB, steps: 60000},
	{name: "full disk", opts: kv.Options{Memory: 4 * MiB, Disk: 2 * MiB, BufferedIO: true}, keys: 2000, maxValue: MiB, steps: 5000, lossy: true},
	{
		name: "four evictors, full disk", opts: kv.Options{Memory: 6 * MiB, Disk: 8 * MiB, BufferedIO: true, Seams: seam.Set{Evictors: 4, Memory: vm.Heap{}}},
		kinds: 12, kindOptions: []kv.KindOptions{{Kept: true}}, keys: 1500, maxValue: 32 * KiB, steps: 5000, lossy: true, fillsDisk: true,
	},
	{
		name: "surveyed table, all fits", opts: kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true, Seams: seam.Set{SmallTable: 4}},
		kinds: 2, keys: 1500, maxValue: 32 * KiB, steps: 15000,
	},
	{
		name: "surveyed table, full disk", opts: kv.Options{Memory: 6 * MiB, Disk: 8 * MiB, BufferedIO: true, Seams: seam.Set{Evictors: 2, SmallTable: 4}},
		kinds: 12, kindOptions: []kv.KindOptions{{Kept: true}}, keys: 1500, maxValue: 32 * KiB, steps: 5000, lossy: true, fillsDisk: true,
	},
	{name: "four evictors, RAM only", opts: kv.Options{Memory: 4 * MiB, Seams: seam.Set{Evictors: 4}}, keys: 2000, maxValue: 100 * KiB, steps: 5000, lossy: true},
	{
		name: "colliding hashes taken for keys", opts: kv.Options{Memory: 4 * MiB, Disk: 48 * MiB, BufferedIO: true, Seams: seam.Set{LostHashBits: 1<<52 - 1, TrustLostHashBits: true}},
		keys: 1000, maxValue: 32 * KiB, steps: 8000, lossy: true,
	},
	{name: "failing disk", opts: kv.Options{Memory: 4 * MiB, Disk: 24 * MiB, BufferedIO: true}, kinds: 2, keys: 1000, maxValue: 100 * KiB, steps: 7500, lossy: true, faulty: true},
}

func TestModel(t *testing.T) {
	for _, sc := range scenarios {
		t.Run(sc.name, func(t *testing.T) {
			t.Parallel()
			sc.run(t)
		})
	}
}

func (sc scenario) run(t *testing.T) {
	t.Helper()
	seed, now, fs := testkit.Seed(t), new(testkit.Clock), new(faultfs.FS)
	sc.opts.Seams.Clock, sc.opts.Seams.FS = now, fs
	sc.maxStream = cmp.Or(sc.maxStream, 256*KiB)
	if sc.opts.Disk > 0 && testkit.Rand(t).IntN(2) == 0 { // the seed decides for those that do not ask for it
		sc.opts.Compress = true
	}
	s := open(t, sc.opts)
	kinds := make([]*kv.Kind, max(sc.kinds, 1))
	for i := range kinds {
		var opts kv.KindOptions
		if i < len(sc.kindOptions) {
			opts = sc.kindOptions[i]
		}
		kinds[i] = kindWith(t, s, fmt.Sprint("kind ", i), opts)
	}
	if sc.faulty {
		var mu sync.Mutex
		rng := rand.New(rand.NewPCG(seed, 99))
		fs.SetHook(func(faultfs.Op, int) error {
			mu.Lock()
			defer mu.Unlock()
			if rng.IntN(50) == 0 {
				return syscall.EIO
			}
			return nil
		})
	}

	// Each goroutine has its own keys, so that its map is exact, but all share the store.
	var wg sync.WaitGroup
	models := make([]*model, 4)
	for g := range models {
		m := &model{scenario: sc, kinds: kinds, now: now, rng: rand.New(rand.NewPCG(seed, uint64(g))), first: g * sc.keys, want: map[int]stored{}}
		models[g] = m
		wg.Go(func() { assert.NoError(t, m.run()) })
	}
	wg.Wait()
	for _, m := range models { // now that the clock stands still
		wg.Go(func() { assert.NoError(t, m.readAll()) })
	}
	wg.Wait()
	fs.SetHook(nil)
	sc.checkLen(t, kinds, models)

	stats := s.Stats()
	t.Logf("%+v", stats)
	lost := 0
	for _, m := range models {
		lost += m.lost
	}
	if sc.opts.Seams.TrustLostHashBits { // a write that takes another key's slot cannot know that it has
		require.True(t, lost > 0 || testkit.Steps(1) == 0, "the hashes must collide")
	} else {
		require.LessOrEqual(t, int64(lost), dropped(s), "every loss is counted")
	}
	if sc.fillsDisk && testkit.Steps(1) > 0 {
		require.Positive(t, stats.Evictions.DiskFull, "the load must fill the disk")
	}
	if !sc.lossy {
		require.Zero(t, dropped(s))
	}
	if !sc.faulty {
		require.Zero(t, stats.Swap.ReadErrors+stats.Swap.WriteErrors+stats.Evictions.Fault)
	}
	if sc.opts.Disk > 0 && testkit.Steps(1) > 0 {
		require.Positive(t, stats.DiskHits, "the load must swap")
	}
	if sc.opts.Compress {
		require.Greater(t, stats.Swap.CompressionRatio, 1.0, "the values must shrink")
	}
}

// checkLen follows a read of every key. Where entries may be evicted, that can have cost some that it had found.
func (sc scenario) checkLen(t *testing.T, kinds []*kv.Kind, models []*model) {
	t.Helper()
	entries, found := 0, 0
	for _, k := range kinds {
		entries += length(t, k)
	}
	for _, m := range models {
		found += len(m.want)
	}
	require.LessOrEqual(t, entries, found, "Len counts a large object once")
	if !sc.lossy {
		require.Equal(t, found, entries)
	}
}

type stored struct {
	id, size int
	// The clock may move during the Set, so the expiry lies between these.
	earliest, latest clock.Time
}

type model struct {
	scenario
	kinds []*kv.Kind
	now   *testkit.Clock
	rng   *rand.Rand
	first int
	want  map[int]stored
	lost  int

	readers [3]openValue

	scratch, got []byte
}

func (m *model) run() error {
	m.scratch = make([]byte, max(m.maxValue, m.maxStream))
	defer m.closeReaders()
	for step := range testkit.Steps(m.steps) {
		i := m.rng.IntN(m.keys)
		if m.rng.IntN(3) == 0 {
			i /= 20 // some keys are hot
		}
		act := m.step
		if m.rng.IntN(m.steps) < streamSteps {
			i, act = m.rng.IntN(streamKeys), m.streamStep
		}
		if err := act(i, m.rng.IntN(100)); err != nil {
			return fmt.Errorf("step %d, key %d: %w", step, m.first+i, err)
		}
	}
	return nil
}

func (m *model) readAll() error {
	for i := range m.keys {
		if err := m.get(i); err != nil {
			return fmt.Errorf("at the end, key %d: %w", m.first+i, err)
		}
	}
	return nil
}

// address spreads the keys over the kinds, so that each kind has the same keys with other values.
func (m *model) address(i int) (*kv.Kind, []byte) {
	key := testkit.Key(m.first + i/len(m.kinds))
	if i/len(m.kinds)%97 == 0 {
		key = append(key, make([]byte, min(i/len(m.kinds)*40, m.maxValue, 65000))...)
	}
	return m.kinds[i%len(m.kinds)], key
}

func (m *model) step(i, roll int) error {
	k, key := m.address(i)
	switch {
	case roll < 40:
		return m.set(i, 0)
	case roll < 48:
		return m.set(i, m.randomTTL())
	case roll < 53:
		delete(m.want, i)
		return k.Delete(key)
	case roll < 54:
		m.now.Advance(time.Second)
		return nil
	case roll < 65:
		before := m.now.Now()
		var wrong error
		err := k.View(key, func(value []byte) error {
			wrong = m.judge(i, before, value, nil)
			return nil
		})
		if err != nil {
			return m.judge(i, before, nil, err)
		}
		return wrong
	case roll < 70:
		return m.stat(i)
	case roll < 71:
		return m.touch(i)
	case roll < 72:
		return m.open(i)
	}
	return m.get(i)
}

func (m *model) set(i int, ttl time.Duration) error {
	k, key := m.address(i)
	v := stored{id: m.rng.Int(), size: m.rng.IntN(m.maxValue>>m.rng.IntN(8) + 1)}
	if old, ok := m.want[i]; ok && old.size <= m.maxValue && m.rng.IntN(2) == 0 {
		v.size = old.size // to overwrite in place
	}
	before := m.now.Now()
	err := k.SetWithTTL(key, m.bytesOf(v), ttl)
	m.note(i, v, before, ttl)
	return err
}

// bytesOf returns a value, which is good until the next call.
func (m *model) bytesOf(v stored) []byte { return testkit.FillMixed(m.scratch[:v.size], v.id) }

// note records a write that began at the time before, and has just ended.
func (m *model) note(i int, v stored, before clock.Time, ttl time.Duration) {
	v.earliest, v.latest = clock.Never, clock.Never
	if ttl > 0 {
		v.earliest, v.latest = before.Add(ttl), m.now.Now().Add(ttl)
	}
	m.want[i] = v
}

func (m *model) randomTTL() time.Duration { return time.Duration(1+m.rng.IntN(1000)) * time.Second }

func (m *model) touch(i int) error {
	k, key := m.address(i)
	before, ttl := m.now.Now(), m.randomTTL()
	err := k.Touch(key, ttl)
	if m.isFault(err) {
		return nil
	}
	if wrong := m.judgePresence(i, before, err); wrong != nil || err != nil {
		return wrong
	}
	m.note(i, m.want[i], before, ttl)
	return nil
}

func (m *model) get(i int) error {
	k, key := m.address(i)
	before := m.now.Now()
	var err error
	m.got, err = k.Get(m.got[:0], key)
	return m.judge(i, before, m.got, err)
}

func (m *model) stat(i int) error {
	k, key := m.address(i)
	before, v := m.now.Now(), m.want[i]
	info, err := k.Stat(key)
	if err != nil {
		return m.judge(i, before, nil, err)
	}
	expiry := clock.Never
	if !info.Expires.IsZero() {
		expiry = clock.Time(info.Expires.UnixNano())
	}
	if info.Size != int64(v.size) || expiry < v.earliest || expiry > v.latest {
		return fmt.Errorf("its Stat is %+v, want %+v", info, v)
	}
	return m.judgePresence(i, before, nil)
}

// judge is for a call that began at the time before, and gives the whole value.
func (m *model) judge(i int, before clock.Time, got []byte, err error) error {
	v := m.want[i]
	if errors.Is(err, kv.ErrTooLarge) && int64(v.size) > m.opts.Memory/4 {
		return m.judgePresence(i, before, nil)
	}
	if wrong := m.judgePresence(i, before, err); wrong != nil || err != nil {
		return wrong
	}
	if !bytes.Equal(got, m.bytesOf(v)) {
		return fmt.Errorf("wrong value: %d B, want %d B", len(got), v.size)
	}
	return nil
}

// judgePresence is for a call that has found the key, if err is nil.
func (m *model) judgePresence(i int, before clock.Time, err error) error {
	v, present := m.want[i]
	switch {
	case errors.Is(err, kv.ErrNotFound):
		delete(m.want, i) // and it must stay gone
		if present && m.now.Now() < v.earliest {
			if kind := i % len(m.kinds); kind < len(m.kindOptions) && m.kindOptions[kind].Kept {
				return errors.New("a kept entry was lost")
			}
			m.lost++
		}
		return nil
	case err != nil:
		return err
	case !present:
		return errors.New("a key that was gone is back")
	case before >= v.latest:
		return errors.New("an expired value was served")
	}
	return nil
}
