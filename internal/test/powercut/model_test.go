//go:build linux

package powercut

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// A position is a number of calls in the journal. Whatever has a position of p or less has happened at a cut at p.
const never = math.MaxInt

type address struct {
	kind string
	key  int
}

// kindItself is the key that stands for the existence of a kind, whose value is then exists.
const kindItself = -1

// value is what a write stored. The zero one stands for a delete.
type value struct {
	id, size int
	expiry   clock.Time
}

var exists = value{id: 1, expiry: clock.Never}

func (v value) bytes() []byte { return testkit.FillMixed(make([]byte, v.size), v.id) }

func (v value) live(now clock.Time) bool { return v.id != 0 && now < v.expiry }

// write is one change of a key, with the positions of what became of it.
type write struct {
	value
	begun, returned int
	flushed         int // from here on it must survive a cut
	held            int // up to here it is known not to have been evicted
}

// history is a key's writes. Only one goroutine at a time writes a key, so they are in order.
type history []*write

// at returns the writes whose values a cut may leave: the last that had returned, and any that had begun since.
func (h history) at(p int) history {
	for len(h) > 0 && h[len(h)-1].begun > p {
		h = h[:len(h)-1]
	}
	for i, w := range slices.Backward(h) {
		if w.returned <= p {
			return h[i:]
		}
	}
	return h
}

// required reports whether a cut at p must leave the value, for a history that is the result of at.
func (h history) required(p int) bool { return len(h) == 1 && h[0].flushed <= p && p <= h[0].held }

// model is what each key may hold, at each position.
type model struct {
	journal *faultfs.Journal
	evicts  func(kind string) bool
	// trustsReads takes a hit for proof that the key's record has not been evicted. That is not so for every workload,
	// since a disk that is short of room may give up the record of an entry that stays in RAM.
	trustsReads bool

	mu   sync.Mutex
	keys map[address]history
}

func (m *model) addresses() []address {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.SortedFunc(maps.Keys(m.keys), func(a, b address) int { return cmp.Or(cmp.Compare(a.kind, b.kind), a.key-b.key) })
}

// add needs the lock.
func (m *model) add(a address, v value, begun, returned int) *write {
	if len(m.keys[a]) == 0 {
		m.keys[a] = history{{flushed: never}}
	}
	w := &write{value: v, begun: begun, returned: returned, flushed: never, held: never}
	if m.evicts(a.kind) && a.key != kindItself {
		w.held = begun
	}
	m.keys[a] = append(m.keys[a], w)
	return w
}

// begin notes the start of a write, and returns the function that notes its end. One that fails must have changed nothing.
func (m *model) begin(a address, v value) (end func(error)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	w := m.add(a, v, m.journal.Len(), never)
	before := m.keys[a][len(m.keys[a])-2]
	return func(err error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if err != nil {
			w.value = before.value
		}
		if err == nil || before.returned != never {
			w.returned = m.journal.Len()
		}
	}
}

func (m *model) latest(a address) (w write) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if h := m.keys[a]; len(h) > 0 {
		w = *h[len(h)-1]
	}
	return w
}

// beginFlush returns the function to call if the flush succeeds. It covers the writes that have returned by now.
func (m *model) beginFlush(covers func(address) bool) (succeeded func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var covered []*write
	for a, h := range m.keys {
		if w := h[len(h)-1]; w.returned != never && covers(a) {
			covered = append(covered, w)
		}
	}
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, w := range covered {
			w.flushed = min(w.flushed, m.journal.Len())
		}
	}
}

// evicted notes that the key's latest value may have gone at any time since it was written.
func (m *model) evicted(a address) {
	m.mu.Lock()
	defer m.mu.Unlock()
	w := m.keys[a][len(m.keys[a])-1]
	w.held = w.begun
}

// unflush lets every key be lost from now on.
func (m *model) unflush() {
	for _, a := range m.addresses() {
		m.begin(a, value{})(errNoChange)
	}
}

var errNoChange = errors.New("the value stays")

// after returns the histories that a store starts with after a cut at p.
func (m *model) after(p int) map[address]history {
	keys := map[address]history{}
	for a, h := range m.keys {
		h = h.at(p)
		for _, w := range h {
			keys[a] = append(keys[a], &write{value: w.value, returned: never, flushed: never, held: never})
		}
		keys[a][0].returned = 0
		if h.required(p) {
			keys[a][0].flushed = 0
		}
	}
	return keys
}

// reading is what a read of a key gave.
type reading struct {
	found    bool
	data     []byte
	position int // when it began
	now      clock.Time
}

// judge returns the values that a reading may be of, or an error if it is not allowed.
// A miss is judged only if mayEvict is false, since otherwise the key may have been evicted just now.
func (m *model) judge(a address, got reading, mayEvict bool) (matches []value, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	h := m.keys[a].at(never - 1)
	if !got.found {
		if h.required(got.position) && h[0].live(got.now) && !mayEvict {
			return nil, fmt.Errorf("LOST: %v had been flushed: %+v", a, *h[0])
		}
		return nil, nil
	}
	is := func(w *write) bool { return len(got.data) == w.size && testkit.IsMixed(got.data, w.id) }
	var allowed []value
	for _, w := range h {
		allowed = append(allowed, w.value)
		if !w.live(got.now) || !is(w) {
			continue
		}
		matches = append(matches, w.value)
		if m.trustsReads {
			w.held = max(w.held, got.position)
		}
	}
	if len(matches) == 0 {
		return nil, fmt.Errorf("STALE: %v has %d B at time %d, but may only hold %+v", a, len(got.data), got.now, allowed)
	}
	return matches, nil
}

// settle notes which values a key may have come back with. There are several only if a Touch was cut short.
func (m *model) settle(a address, values []value, synced bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.journal.Len()
	if len(values) == 0 {
		values = []value{{}}
	}
	if h := m.keys[a].at(p); len(h) == 1 && h[0].value == values[0] && h[0].flushed <= p {
		synced = true
	}
	w := m.add(a, values[0], p, p)
	if synced {
		w.flushed = p
	}
	for _, v := range values[1:] {
		m.add(a, v, p, never)
	}
}
