package kv_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// twins is a kept kind for two objects, 0 and 1, whose chunks the index cannot tell apart without reading their keys.
type twins struct {
	t     *testing.T
	opts  kv.Options
	ids   [2]uint64
	store *kv.Store
	kind  *kv.Kind
}

const (
	twinSize = 12 * kv.ChunkSize
	// sharedChunk is the chunk of object 0 that collides with the first of object 1.
	sharedChunk = 2
)

// eachTwin runs a test with each of the two as the one that must stay, and with that one written first and last.
func eachTwin(t *testing.T, test func(w *twins, stays, goes int, staysIsOlder bool)) {
	t.Helper()
	id := testkit.Rand(t).Uint64() | 1<<32
	for n := range 4 {
		w := &twins{t: t, ids: [2]uint64{id, kv.CollidingID(id, sharedChunk)}}
		w.opts = kv.Options{Memory: 4 * MiB, Disk: 8 * MiB, Dir: t.TempDir(), BufferedIO: true}
		w.open()
		test(w, n%2, 1-n%2, n < 2)
	}
}

func (w *twins) open() {
	w.store = open(w.t, w.opts)
	w.kind = kindWith(w.t, w.store, "", kv.KindOptions{Kept: true})
}

func (w *twins) reopen() {
	require.NoError(w.t, w.store.Close())
	w.open()
}

func (w *twins) set(i int) {
	require.NoError(w.t, w.kind.SetFromWithID(w.ids[i], testkit.Key(i), testkit.Stream(testkit.Value(i, twinSize))))
}

// slots returns how many slots could be object i's colliding chunk.
func (w *twins) slots(i int) int { return w.kind.ChunkSlots(w.ids[i], []int{sharedChunk, 0}[i]) }

func (w *twins) requireCollision() { require.Equal(w.t, 2, w.slots(0)) }

func (w *twins) requireWhole(i int) {
	requireStreams(w.t, w.kind, testkit.Key(i), testkit.Value(i, twinSize))
}

// requireOnly ends a test.
func (w *twins) requireOnly(i int) {
	require.Equal(w.t, 1, w.slots(i))
	w.requireWhole(i)
	require.Equal(w.t, 1, length(w.t, w.kind))
	require.Zero(w.t, dropped(w.store))
	require.NoError(w.t, w.store.CheckAsItIs())
	require.NoError(w.t, w.kind.Delete(testkit.Key(i)))
	require.Zero(w.t, w.store.Stats().Disk.Live)
}

func inOrder(firstIsFirst bool, first, second func()) {
	if !firstIsFirst {
		first, second = second, first
	}
	first()
	second()
}

func TestDeletingAnObjectSparesOneWhoseChunksCollide(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		eachTwin(t, func(w *twins, stays, goes int, staysIsOlder bool) {
			inOrder(staysIsOlder, func() { w.set(stays) }, func() { w.set(goes) })
			if restarts {
				w.reopen()
			}
			w.requireCollision()
			require.NoError(t, w.kind.Delete(testkit.Key(goes)))
			w.requireOnly(stays)
		})
	}
}

func TestObjectsWhoseChunksCollideAreEachReadAsThemselves(t *testing.T) {
	eachTwin(t, func(w *twins, one, other int, oneIsOlder bool) {
		inOrder(oneIsOlder, func() { w.set(one) }, func() { w.set(other) })
		w.requireCollision()
		for _, i := range []int{one, one, one, other, other, other, one} { // which brings their chunks into RAM in turn
			w.requireWhole(i)
		}
		require.NoError(t, w.kind.Delete(testkit.Key(other)))
		w.requireOnly(one)
	})
}

func TestRestartFreesStrayChunksButNotThoseThatTheyCollideWith(t *testing.T) {
	eachTwin(t, func(w *twins, stays, stray int, staysIsOlder bool) {
		inOrder(staysIsOlder, func() { w.set(stays) }, func() {
			require.NoError(t, w.kind.StoreChunks(w.ids[stray], testkit.Key(stray), testkit.Stream(testkit.Value(stray, twinSize))))
		})
		w.requireCollision()
		w.reopen()
		w.requireOnly(stays)
	})
}
