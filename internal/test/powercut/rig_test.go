//go:build linux

package powercut

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	KiB = testkit.KiB
	MiB = testkit.MiB
)

// The kinds. Any other name is a cache too.
const (
	cache     = "cache"
	kept      = "kept"
	quota     = "quota"
	keptQuota = "kept, with a quota"
)

var kindOptions = map[string]kv.KindOptions{kept: {Kept: true}, quota: {DiskQuota: MiB}, keptQuota: {Kept: true, DiskQuota: MiB}}

// shortTTL is the one that runs out in a workload, or just after a cut.
const shortTTL = time.Minute

// config is how a rig opens its store.
type config struct {
	disk       int64
	shared     bool // and then two handles take turns
	notDurable bool
	full       bool // the workload fills the disk, so any cache may evict
	ballast    int  // bytes of RAM to take up, so that swapping starts soon
	evictors   int
	compress   bool
	noHoles    bool // the file system cannot punch them
	longPath   bool // the shared file's takes the manifest past its first sector
}

// epoch is the time and the config from a position on.
type epoch struct {
	position int
	now      clock.Time
	config
}

// handle is one Open of a store.
type handle struct {
	*kv.Store
	kinds map[string]*kv.Kind
}

// rig is a store between two power cuts, and a model of what it must hold.
type rig struct {
	t *testing.T
	config
	model
	root   string
	boots  uint64
	clock  testkit.Clock
	epochs []epoch
	ids    *atomic.Int64 // of values; shared with the rigs that follow

	fs      *faultfs.FS
	handles []handle
	turn    atomic.Int64
	failing bool // syncs fail at random, so no Flush is taken as a promise
}

func newRig(t *testing.T, c config) *rig {
	t.Helper()
	testkit.Seed(t)
	r := &rig{t: t, config: c, root: filepath.Join(fastTempDir(t), "0"), ids: new(atomic.Int64)}
	r.ids.Store(1)
	r.model = model{journal: new(faultfs.Journal), evicts: r.mayEvict, keys: map[address]history{}}
	require.NoError(t, os.Mkdir(r.root, 0o700))
	r.noteEpoch()
	t.Cleanup(r.kill)
	return r
}

// fastTempDir prefers a directory in memory, since the tests write thousands of images.
func fastTempDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "swapcache-powercut-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	return dir
}

func (r *rig) mayEvict(kind string) bool { return r.full && !kindOptions[kind].Kept }

func (r *rig) dir() string { return filepath.Join(r.root, "dir") }

func (r *rig) sharedFile() string {
	dir := r.root
	if r.longPath {
		dir = filepath.Join(dir, strings.Repeat(strings.Repeat("x", 200)+"/", 4))
		require.NoError(r.t, os.MkdirAll(dir, 0o700))
	}
	return filepath.Join(dir, "shared")
}

func (r *rig) noteEpoch() {
	r.epochs = append(r.epochs, epoch{r.journal.Len(), r.clock.Now(), r.config})
}

func (r *rig) advance(d time.Duration) {
	r.clock.Advance(d)
	r.noteEpoch()
}

func (r *rig) options() kv.Options {
	opts := kv.Options{
		Memory: 4 * MiB, Dir: r.dir(), Disk: r.disk, Durable: !r.notDurable, BufferedIO: true, Lock: virtmem.LockOff,
		Compress: r.compress, Logger: slog.New(slog.DiscardHandler),
	}
	opts.Seams.FS, opts.Seams.Clock, opts.Seams.Evictors = r.fs, &r.clock, r.evictors
	if r.shared {
		opts.Shared = r.sharedFile()
	}
	return opts
}

func (r *rig) newFS() {
	r.fs = &faultfs.FS{Journal: r.journal, Mount: &vfs.Mount{Witnesses: []uint64{1 + r.boots}}, NoOrigins: true}
	if r.noHoles {
		r.fs.Fail(faultfs.Punch, errors.ErrUnsupported)
	}
}

func (r *rig) openHandle() error {
	s, err := kv.Open(r.options())
	if err == nil {
		r.handles = append(r.handles, handle{s, map[string]*kv.Kind{}})
	}
	return err
}

// recover opens the store, and returns an error if what has come back is not allowed.
func (r *rig) recover() error {
	r.newFS()
	r.noteEpoch()
	_, errShared := os.Stat(r.sharedFile())
	fromDir := errShared != nil
	if err := r.openHandle(); err != nil {
		return err
	}
	for _, a := range r.addresses() {
		values, err := r.read(a, false)
		if err != nil {
			return fmt.Errorf("%w; the store started with %+v", err, r.store().Stats().Start)
		}
		r.settle(a, values, fromDir && !r.notDurable)
	}
	return r.store().Check()
}

// open is recover for a store that is going to be used.
func (r *rig) open() {
	r.t.Helper()
	require.NoError(r.t, r.tryOpen())
}

func (r *rig) tryOpen() error {
	if r.notDurable {
		r.unflush()
	}
	if err := r.recover(); err != nil {
		return err
	}
	if r.shared {
		if err := r.openHandle(); err != nil {
			return err
		}
	}
	for _, name := range []string{cache, kept} {
		if err := r.createKind(name); err != nil {
			return err
		}
	}
	k, err := r.store().CreateKind("ballast", kv.KindOptions{Kept: true, InRAM: true})
	data := make([]byte, 15*KiB)
	for i := 0; err == nil && i < r.ballastToAdd()/len(data); i++ {
		err = k.SetWithTTL(testkit.Key(i), data, 0)
	}
	return err
}

// ballastToAdd counts the buffers for compression as ballast, so that entries have the same RAM with and without them.
func (r *rig) ballastToAdd() int {
	const bufferPerEvictor = 128 * KiB
	if r.compress {
		return r.ballast - max(r.evictors, 1)*bufferPerEvictor
	}
	return r.ballast
}

func (r *rig) store() handle { return r.handles[int(r.turn.Add(1))%len(r.handles)] }

func (r *rig) close() {
	r.t.Helper()
	require.NoError(r.t, r.tryClose())
}

func (r *rig) tryClose() (err error) {
	// A shared store leaves in RAM what does not fit on disk.
	saved := r.beginFlush(func(address) bool { return !r.shared || !r.full })
	for _, h := range r.handles {
		err = errors.Join(err, h.Close())
	}
	r.handles = nil
	if err == nil {
		saved()
	}
	return err
}

// kill leaves the files as a kill of all the processes would, and removes the shared file.
func (r *rig) kill() {
	for _, h := range r.handles {
		r.fs.Kill()
		_ = h.Close() // which can no longer change them
	}
	r.handles = nil
	require.NoError(r.t, os.RemoveAll(r.sharedFile()))
}

func (r *rig) discard() {
	r.kill()
	require.NoError(r.t, os.RemoveAll(r.root))
	r.journal, r.keys, r.fs = nil, nil, nil // the test's cleanups would keep them in memory
}

// cut returns the rig that follows a power cut at p, with its store not open yet. This one's must have been killed.
func (r *rig) cut(replay *faultfs.Replay, p int, loss faultfs.Loss, rng *rand.Rand) *rig {
	r.t.Helper()
	replay.Advance(p)
	image := replay.Cut(loss, rng)
	next := &rig{t: r.t, boots: r.boots + 1, ids: r.ids}
	next.root = filepath.Join(filepath.Dir(r.root), fmt.Sprint(next.boots))
	next.model = model{journal: faultfs.NewJournal(image), evicts: next.mayEvict, keys: r.after(p)}
	for _, e := range r.epochs {
		if e.position <= p {
			next.config = e.config
			next.clock.Advance(time.Duration(e.now - next.clock.Now()))
		}
	}
	next.noteEpoch()
	require.NoError(r.t, image.Create(next.dir()))
	return next
}

// checkCut returns an error if a cut at p loses what it must not, or brings back anything stale.
func (r *rig) checkCut(replay *faultfs.Replay, p int, loss faultfs.Loss, rng *rand.Rand) error {
	r.t.Helper()
	next := r.cut(replay, p, loss, rng)
	defer next.discard()
	next.shared, next.notDurable = rng.IntN(16) == 0, rng.IntN(4) == 0 // any store must be able to recover
	next.compress = rng.IntN(2) == 0
	err := next.recover()
	if err == nil {
		err = next.checkExpiries()
	}
	if err != nil {
		return fmt.Errorf("a cut after %s, which lost %s: %w", r.describe(p), loss, err)
	}
	return nil
}

// checkExpiries lets shortTTL run out, which shows if a key has come back as it was before a Touch.
func (r *rig) checkExpiries() error {
	r.advance(shortTTL)
	for _, a := range r.addresses() {
		if w := r.latest(a); w.id != 0 && w.expiry != clock.Never {
			if _, err := r.read(a, false); err != nil {
				return err
			}
		}
	}
	return nil
}

// describe names the last calls before a position.
func (r *rig) describe(p int) string {
	text := fmt.Sprintf("%d calls, ending with", p)
	for _, c := range r.journal.Calls()[max(p-6, 0):p] {
		text += fmt.Sprintf(" [%s %s %d+%d]", c.Op, c.Name, c.Offset, c.Size+int64(len(c.Data)))
	}
	return text
}

func (r *rig) kind(name string) (*kv.Kind, error) {
	h := r.store()
	if k := h.kinds[name]; k != nil {
		return k, nil
	}
	return h.Kind(name)
}

func (r *rig) createKind(name string) error {
	a := address{name, kindItself}
	end, isNew := func(error) {}, r.latest(a).value != exists
	if isNew {
		end = r.begin(a, exists)
	}
	for _, h := range r.handles {
		k, err := h.CreateKind(name, kindOptions[name])
		if err != nil {
			return err
		}
		h.kinds[name] = k
	}
	end(nil)
	if isNew && !r.notDurable { // it needs no Flush
		r.beginFlush(func(b address) bool { return b == a })()
	}
	return nil
}

// read reads a key, and has the model judge the result.
func (r *rig) read(a address, mayEvict bool) ([]value, error) {
	got := reading{position: r.journal.Len(), now: r.clock.Now()}
	k, err := r.kind(a.kind)
	if err == nil && a.key != kindItself {
		got.data, err = k.Get(nil, testkit.Key(a.key))
	}
	if err != nil && !errors.Is(err, kv.ErrNotFound) {
		return nil, err
	}
	got.found = err == nil
	return r.judge(a, got, mayEvict)
}

func (r *rig) get(a address) error {
	_, err := r.read(a, r.mayEvict(a.kind))
	return err
}

func (r *rig) expiry(ttl time.Duration) clock.Time {
	if ttl == 0 {
		return clock.Never
	}
	return r.clock.Now().Add(ttl)
}

func (r *rig) write(a address, v value, call func(*kv.Kind) error) error {
	k, err := r.kind(a.kind)
	if err != nil {
		return err
	}
	end := r.begin(a, v)
	err = call(k)
	end(err)
	return err
}

func (r *rig) set(a address, size int, ttl time.Duration) error {
	v := value{int(r.ids.Add(1)), size, r.expiry(ttl)}
	return r.write(a, v, func(k *kv.Kind) error { return k.SetWithTTL(testkit.Key(a.key), v.bytes(), ttl) })
}

// stream is set through SetFrom, which makes a large object of 64 KiB or more.
func (r *rig) stream(a address, size int, ttl time.Duration) error {
	v := value{int(r.ids.Add(1)), size, r.expiry(ttl)}
	return r.write(a, v, func(k *kv.Kind) error {
		_, err := k.SetFrom(testkit.Key(a.key), testkit.Stream(v.bytes()), ttl)
		return err
	})
}

func (r *rig) delete(a address) error {
	return r.write(a, value{}, func(k *kv.Kind) error { return k.Delete(testkit.Key(a.key)) })
}

func (r *rig) touch(a address, ttl time.Duration) error {
	latest := r.latest(a)
	v := latest.value
	if latest.returned == never { // as after a Clear that failed, so only a read tells which value is touched
		values, err := r.read(a, true)
		if err != nil {
			return err
		} else if len(values) > 0 {
			v = values[0]
		}
	}
	v.expiry = r.expiry(ttl)
	err := r.write(a, v, func(k *kv.Kind) error { return k.Touch(testkit.Key(a.key), ttl) })
	if errors.Is(err, kv.ErrNotFound) {
		return nil
	}
	return err
}

// deleteAll runs a call that deletes a kind's keys, from the first one on. If it fails, each may or may not come back.
func (r *rig) deleteAll(kind string, first int, call func() error) error {
	var ends []func(error)
	for _, a := range r.addresses() {
		if a.kind == kind && a.key >= first {
			ends = append(ends, r.begin(a, value{}))
		}
	}
	if err := call(); err != nil {
		return err
	}
	for _, end := range ends {
		end(nil)
	}
	return nil
}

func (r *rig) clear(kind string) error {
	k, err := r.kind(kind)
	if err != nil {
		return err
	}
	return r.deleteAll(kind, 0, k.Clear)
}

func (r *rig) dropKind(kind string) error {
	for _, h := range r.handles {
		delete(h.kinds, kind)
	}
	return r.deleteAll(kind, kindItself, func() error { return r.store().DropKind(kind) })
}

// flush is no error if the disk is meant to be full, though it then promises nothing.
func (r *rig) flush() error {
	succeeded := r.beginFlush(func(address) bool { return !r.notDurable && !r.failing })
	err := r.store().Flush()
	if err == nil {
		succeeded()
	}
	if errors.Is(err, kv.ErrFull) && r.full {
		return nil
	}
	return err
}

func (r *rig) must(err error) {
	r.t.Helper()
	require.NoError(r.t, err)
}

// fill sets the keys from, to-1.
func (r *rig) fill(kind string, from, to, size int, ttl time.Duration) {
	r.t.Helper()
	for i := from; i < to; i++ {
		r.must(r.set(address{kind, i}, size+i%7*size/8, ttl))
	}
}

// readAll reads every key, which also tells the model that those which are there have not been evicted.
func (r *rig) readAll() {
	r.t.Helper()
	for _, a := range r.addresses() {
		r.must(r.get(a))
	}
}

// syncs returns how many there have been since a position.
func (r *rig) syncs(since int) (n int) {
	for _, c := range r.journal.Calls()[since:] {
		if c.Op == faultfs.Sync {
			n++
		}
	}
	return n
}

func (r *rig) killAtNextSync() {
	fs := r.fs
	fs.SetHook(func(op faultfs.Op, _ int) error {
		if op == faultfs.Sync {
			fs.Kill()
		}
		return nil
	})
}
