package kv_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/sim/workload"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// Readers watch keys that are never absent, while one writer overwrites them, and makes
// the index grow and shrink and the blocks move and swap. Each value carries its version.
func TestReadersSeeWholeAndCurrentValues(t *testing.T) {
	for name, opts := range map[string]kv.Options{
		"RAM":                     {Memory: 32 * MiB},
		"swapping":                {Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true},
		"Go heap, three evictors": {Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true, Seams: seam.Set{Memory: vm.Heap{}, Evictors: 3}},
		"colliding":               {Memory: 32 * MiB, Seams: seam.Set{LostHashBits: 1<<48 - 1}},
	} {
		t.Run(name, func(t *testing.T) {
			s, seed := open(t, opts), testkit.Seed(t)
			w := &watched{kind: kind(t, s, "")}
			rng := rand.New(rand.NewPCG(seed, 0))
			for i := range w.versions {
				require.NoError(t, w.write(i, rng))
			}
			var stop atomic.Bool
			var wg sync.WaitGroup
			defer wg.Wait()
			defer stop.Store(true)
			for g := range 3 {
				wg.Go(func() {
					for rng := rand.New(rand.NewPCG(seed, uint64(g+1))); !stop.Load(); {
						if err := w.read(w.pick(rng), rng.IntN(8) == 0); err != nil {
							t.Error(err)
							return
						}
						if rng.IntN(8) == 0 {
							runtime.Gosched() // or on few cores, each of the writer's waits would last a time slice
						}
					}
				})
			}
			const wave = 50000
			for n := range testkit.Steps(2 * wave) {
				require.NoError(t, w.write(w.pick(rng), rng))
				if other := testkit.Key(len(w.versions) + n%wave); n/wave%2 == 0 {
					require.NoError(t, w.kind.Set(other, other))
				} else {
					require.NoError(t, w.kind.Delete(other))
				}
			}
		})
	}
}

type watched struct {
	kind     *kv.Kind
	versions [2000]atomic.Uint64 // the last that Set returned from
}

func (w *watched) pick(rng *rand.Rand) int { return rng.IntN([]int{2, len(w.versions)}[rng.IntN(2)]) }

func (w *watched) write(i int, rng *rand.Rand) error {
	version, size := w.versions[i].Load()+1, 2000
	if rng.IntN(4) == 0 {
		size = 8 + rng.IntN(4000)
	}
	value := make([]byte, size)
	binary.LittleEndian.PutUint64(value, version)
	workload.Fill(value[8:], version<<16|uint64(i))
	err := w.kind.Set(testkit.Key(i), value)
	w.versions[i].Store(version)
	return err
}

func (w *watched) read(i int, view bool) error {
	oldest := w.versions[i].Load()
	check := func(value []byte) error {
		version := binary.LittleEndian.Uint64(value)
		if !workload.Verify(value[8:], version<<16|uint64(i)) {
			return errors.New("a torn value, or another key's")
		}
		if version < oldest {
			return fmt.Errorf("version %d after %d was set", version, oldest)
		}
		return nil
	}
	if view {
		return w.kind.View(testkit.Key(i), check)
	}
	value, err := w.kind.Get(nil, testkit.Key(i))
	if err != nil {
		return err
	}
	return check(value)
}
