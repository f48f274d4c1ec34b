//go:build linux

package faults

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

type address struct {
	kind string
	key  int
}

// value is what a write stored. The zero one stands for a delete.
type value struct {
	id, size int
	expiry   clock.Time
	mixed    bool // it is from testkit.FillMixed, and so may shrink
}

func (v value) matches(got []byte) bool {
	if v.mixed {
		return len(got) == v.size && testkit.IsMixed(got, v.id)
	}
	return len(got) == v.size && workload.Verify(got, uint64(v.id))
}

// state is what a key may hold.
type state struct {
	value
	or      *value // the one before, if a kill came in the middle of the write
	flushed bool
	mayMiss bool
}

type model struct {
	want    map[address]*state
	unknown map[address]bool // keys that are not in want, but may hold a value
	writes  int
	buf     []byte

	// Of the keys that missed though they had to be there.
	lost, lostKept int
}

func (m *model) addresses() []address {
	return slices.SortedFunc(maps.Keys(m.want), func(a, b address) int { return cmp.Or(cmp.Compare(a.kind, b.kind), a.key-b.key) })
}

func (m *model) noteFlush() {
	for _, s := range m.want {
		s.flushed = true
	}
}

func (m *model) forgetUnflushed() {
	for _, s := range m.want {
		s.mayMiss = s.mayMiss || !s.flushed
	}
}

func (m *model) forgetAll() {
	for _, s := range m.want {
		s.mayMiss = true
	}
}

func (m *model) clone() model {
	c := model{want: map[address]*state{}, unknown: maps.Clone(m.unknown), writes: m.writes}
	for a, s := range m.want {
		c.want[a] = new(*s)
	}
	return c
}

// nextValue makes a value, and leaves its bytes in r.buf.
func (r *rig) nextValue(size int, ttl time.Duration) value {
	r.writes++
	v := value{id: r.writes, size: size, expiry: clock.Never, mixed: r.opts.Compress}
	if ttl > 0 {
		v.expiry = r.clock.Now().Add(ttl)
	}
	fill := testkit.Fill
	if v.mixed {
		fill = testkit.FillMixed
	}
	r.buf = fill(slices.Grow(r.buf[:0], size)[:size], v.id)
	return v
}

func (r *rig) set(a address, size int, ttl time.Duration) error {
	v := r.nextValue(size, ttl)
	return r.write(a, v, func(k *kv.Kind) error { return k.SetWithTTL(testkit.Key(a.key), r.buf, ttl) })
}

// stream is set through SetFrom, which makes a large object of 64 KiB or more.
func (r *rig) stream(a address, size int, ttl time.Duration) error {
	v := r.nextValue(size, ttl)
	return r.write(a, v, func(k *kv.Kind) error {
		_, err := k.SetFrom(testkit.Key(a.key), testkit.Stream(r.buf), ttl)
		return err
	})
}

// breakStream starts a stream that fails after size bytes. The model does not change, even if a kill comes meanwhile.
func (r *rig) breakStream(a address, size int) {
	r.t.Helper()
	if k, err := r.kind(a.kind); err == nil {
		r.nextValue(size, 0)
		_, err = k.SetFrom(testkit.Key(a.key), testkit.BrokenStream(r.buf), 0)
		require.Error(r.t, err)
	}
}

func (r *rig) delete(a address) error {
	return r.write(a, value{}, func(k *kv.Kind) error { return k.Delete(testkit.Key(a.key)) })
}

// write holds that a call which fails has changed nothing.
func (r *rig) write(a address, v value, call func(*kv.Kind) error) error {
	if r.fs.Killed() {
		return nil
	}
	k, err := r.kind(a.kind)
	if err == nil {
		err = call(k)
	}
	switch old := r.want[a]; {
	case r.fs.Killed() && r.unknown[a]: // it may still hold any of the earlier values too
	case r.fs.Killed() && old != nil && old.or == nil:
		r.want[a] = &state{value: v, or: &old.value, mayMiss: true}
	case r.fs.Killed() && old != nil:
		delete(r.want, a) // three values are possible, so it is not read again until it has been written
		r.unknown[a] = true
	case r.fs.Killed():
		r.want[a] = &state{value: v, mayMiss: true}
	case err == nil:
		r.want[a] = &state{value: v}
		delete(r.unknown, a)
	}
	return err
}

// read reads a value into r.buf, in one way or another.
func (r *rig) read(k *kv.Kind, key []byte) (err error) {
	if r.rng.IntN(8) == 0 {
		err = k.View(key, func(v []byte) error {
			r.buf = append(r.buf[:0], v...)
			return nil
		})
	} else {
		r.buf, err = k.Get(r.buf[:0], key)
	}
	if errors.Is(err, kv.ErrTooLarge) {
		return r.readStream(k, key)
	}
	return err
}

func (r *rig) readStream(k *kv.Kind, key []byte) error {
	reader, err := k.Reader(key)
	if err != nil {
		return err
	}
	got := bytes.NewBuffer(r.buf[:0])
	_, err = reader.WriteTo(got)
	r.buf = got.Bytes()
	return errors.Join(err, reader.Close())
}

// get fails the test on a wrong answer. It returns the errors that are not misses.
func (r *rig) get(a address) error {
	r.t.Helper()
	return r.getWith(a, r.read)
}

// getWith is get with a choice of how the value comes into r.buf.
func (r *rig) getWith(a address, read func(*kv.Kind, []byte) error) error {
	r.t.Helper()
	k, err := r.kind(a.kind)
	if err != nil || r.want[a] == nil {
		return err
	}
	err = read(k, testkit.Key(a.key))
	s := r.want[a]
	live := func(v *value) bool { return v != nil && v.id != 0 && r.clock.Now() < v.expiry }
	is := func(v *value) bool { return live(v) && v.matches(r.buf) }
	switch {
	case r.fs.Killed():
	case errors.Is(err, kv.ErrNotFound):
		if live(&s.value) && !s.mayMiss {
			if r.lost++; a.kind == kept {
				r.lostKept++
			}
		}
		s.mayMiss = true
	case err != nil:
		return err
	case is(&s.value):
		s.or = nil
	case is(s.or):
		s.value, s.or = *s.or, nil
	default:
		r.t.Fatalf("WRONG ANSWER for %v: %d B, but it should hold %+v", a, len(r.buf), *s)
	}
	return nil
}
