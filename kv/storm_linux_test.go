package kv_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// A storm does a bit of everything, so that it passes every crash point. All its entries fit, so none may be lost.
// It writes what it is about to do, and what it has done, in a file of its own that outlives it.
type storm struct {
	store  *kv.Store
	kinds  [4]*kv.Kind
	name   string
	diary  *diary
	rng    *rand.Rand
	buf    []byte
	got    []byte
	rounds int
}

const (
	stormKeys = 1200
	largeKeys = 12 // in the kinds that have the room, those below this have large values, and half of them are streamed
)

type diary struct {
	keys [stormKeys]struct{ done, begun atomic.Uint64 } // the id of the value, or 0 for none
	adds struct{ done, begun atomic.Int64 }
}

// stormOptions must be given the same number of evictors by every process, since the region's layout depends on it.
// A store with several compresses too.
func stormOptions(dir string, evictors int) kv.Options {
	opts := sharedOptions(dir, 6*MiB, 36*MiB)
	opts.Seams.Evictors, opts.Compress = evictors, evictors > 1
	return opts
}

func newStorm(s *kv.Store, dir, name string, seed uint64) (*storm, error) {
	st := &storm{store: s, name: name, rng: rand.New(rand.NewPCG(seed, 0)), buf: make([]byte, 400*KiB)}
	for i, opts := range []kv.KindOptions{{}, {Kept: true}, {Kept: true, InRAM: true}, {Kept: true, DiskQuota: 2 * MiB}} {
		var err error
		if st.kinds[i], err = s.CreateKind(fmt.Sprint(opts), opts); err != nil {
			return nil, err
		}
	}
	f, err := os.OpenFile(filepath.Join(dir, name+".diary"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size := region.SizeOf[diary]()
	if err := f.Truncate(int64(size)); err != nil {
		return nil, err
	}
	mem, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		st.diary = region.At[diary](mem, 0)
	}
	return st, err
}

func (st *storm) address(i int) (*kv.Kind, []byte) {
	return st.kinds[i%4], strconv.AppendInt([]byte(st.name), int64(i), 10)
}

func (st *storm) value(i int, id uint64) []byte {
	limit := 16 * KiB
	switch {
	case i%4 == 2:
		limit = 300
	case i%4 == 3:
		limit = 3 * KiB
	case i < largeKeys:
		limit = len(st.buf)
	}
	return testkit.FillMixed(st.buf[:id%uint64(limit)], int(id>>32))
}

func (st *storm) set(i int, id uint64) error {
	k, key := st.address(i)
	value := st.value(i, id)
	if i >= largeKeys || st.rng.IntN(2) == 0 {
		return k.Set(key, value)
	}
	_, err := k.SetFrom(key, testkit.Stream(value), 0)
	return err
}

// read reads a key into st.got, in one way or another.
func (st *storm) read(i int) (err error) {
	k, key := st.address(i)
	switch st.rng.IntN(8) {
	case 0, 1:
		return k.View(key, func(value []byte) error {
			st.got = append(st.got[:0], value...)
			return nil
		})
	case 2:
		r, err := k.Reader(key)
		if err != nil {
			return err
		}
		got := bytes.NewBuffer(st.got[:0])
		_, err = r.WriteTo(got)
		st.got = got.Bytes()
		return errors.Join(err, r.Close())
	}
	st.got, err = k.Get(st.got[:0], key)
	return err
}

// verify reads a key, which must be as the diary says. If a write was cut short, the read settles it for good.
func (st *storm) verify(i int) error {
	_, key := st.address(i)
	err := st.read(i)
	missing := errors.Is(err, kv.ErrNotFound)
	if err != nil && !missing {
		return err
	}
	entry := &st.diary.keys[i]
	for _, id := range []uint64{entry.done.Load(), entry.begun.Load()} {
		if id == 0 && missing || id != 0 && !missing && bytes.Equal(st.got, st.value(i, id)) {
			entry.done.Store(id)
			entry.begun.Store(id)
			return nil
		}
	}
	return fmt.Errorf("key %s: got %d B (missing: %t), but its last write was %d B", key, len(st.got), missing, len(st.value(i, entry.done.Load())))
}

// add fails if the counter has lost an Add, or had one twice.
func (st *storm) add(delta int64) error {
	adds := &st.diary.adds
	least, most := adds.done.Load()+delta, adds.begun.Add(delta)
	sum, err := st.kinds[1].Add([]byte("sum of "+st.name), delta)
	if err == nil && (sum < least || sum > most) {
		return fmt.Errorf("%s's sum is %d, not from %d to %d", st.name, sum, least, most)
	}
	adds.done.Store(sum)
	adds.begun.Store(sum)
	return err
}

func (st *storm) verifyAll() error {
	for i := range stormKeys {
		if err := st.verify(i); err != nil {
			return err
		}
	}
	return st.add(0)
}

func (st *storm) step() error {
	i := st.rng.IntN(stormKeys >> st.rng.IntN(3))
	if err := st.verify(i); err != nil {
		return err
	}
	k, key := st.address(i)
	var id uint64
	var err error
	switch roll := st.rng.IntN(1000); {
	case roll < 400:
		return nil
	case roll < 450:
		return st.add(1)
	case roll < 500:
		return st.kinds[0].SetWithTTL(testkit.Key(i), st.buf[:2*KiB], time.Microsecond)
	case roll < 502:
		return st.passingKinds()
	case roll < 600:
		st.diary.keys[i].begun.Store(0)
		err = k.Delete(key)
	default:
		id = st.rng.Uint64()>>1 + 1
		st.diary.keys[i].begun.Store(id)
		err = st.set(i, id)
	}
	st.diary.keys[i].done.Store(id)
	return err
}

// passingKinds makes the index grow, split and shrink. Dropping the first leaves holes that the second's pages move into.
func (st *storm) passingKinds() error {
	names := []string{st.name + "'s first", st.name + "'s second"}
	for _, name := range names {
		k, err := st.store.CreateKind(name, kv.KindOptions{})
		for i, n := 0, 6000>>st.rng.IntN(4); err == nil && i < n; i++ {
			err = k.Set(testkit.Key(i), nil)
		}
		if err != nil {
			return err
		}
	}
	var err error
	if st.rounds++; st.rounds%4 == 0 {
		err = st.store.Check()
	}
	return errors.Join(err, st.store.DropKind(names[0]), st.store.DropKind(names[1]))
}

// stormRole takes a directory, a name, a seed, a crash point with the pass to die at, and the number of evictors.
func stormRole(args []string) error {
	dieAt(args[3], number(args[4]))
	s, err := kv.Open(stormOptions(args[0], number(args[5])))
	if err != nil {
		return err
	}
	st, err := newStorm(s, args[0], args[1], uint64(number(args[2])))
	if err != nil {
		return err
	}
	fmt.Println("ready")
	for err == nil {
		err = st.step()
	}
	return err
}
