//go:build linux

package faults

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

const (
	KiB = testkit.KiB
	MiB = testkit.MiB
)

// The kinds of a rig's store.
const (
	cache = "cache"
	kept  = "kept"
	quota = "quota"
)

var kindOptions = map[string]kv.KindOptions{kept: {Kept: true}, quota: {DiskQuota: MiB}}

var small = kv.Options{Memory: 4 * MiB, Disk: 32 * MiB, BufferedIO: true}

// rig is a store on a machine that a test controls, and a model of what the store must hold.
type rig struct {
	t     *testing.T
	opts  kv.Options
	rng   *rand.Rand
	clock testkit.Clock
	boot  uint64
	mount vfs.Mount
	// tellsCopies is off unless a test is about copies: putFiles and power cuts rewrite files that would stay the same ones.
	tellsCopies bool
	disk        *faultfs.Disk // nil unless the test cuts the power
	hook        faultfs.Hook  // for each FS in turn
	log         testkit.Transcript

	current atomic.Pointer[faultfs.FS] // fs, for hooks
	fs      *faultfs.FS
	store   *kv.Store // nil while it is closed
	kinds   map[string]*kv.Kind
	model
}

func newRig(t *testing.T, opts kv.Options) *rig {
	t.Helper()
	testkit.Seed(t)
	r := &rig{t: t, opts: opts, rng: rand.New(rand.NewPCG(1, 1)), boot: 1, model: model{want: map[address]*state{}, unknown: map[address]bool{}}}
	r.opts.Dir, r.mount = filepath.Join(t.TempDir(), "dir"), vfs.Mount{Witnesses: []uint64{1}}
	t.Cleanup(r.finish)
	return r
}

// start is newRig with the store open.
func start(t *testing.T, opts kv.Options) *rig {
	t.Helper()
	r := newRig(t, opts)
	r.open()
	return r
}

func (r *rig) finish() {
	if r.store != nil {
		r.setHook(nil)
		assert.NoError(r.t, r.store.Check()) //nolint:testifylint // it must still be closed
		r.kill()
	}
}

// discard frees the disk and the memory of a rig that is one of many in its test.
func (r *rig) discard() {
	r.finish()
	require.NoError(r.t, os.RemoveAll(filepath.Dir(r.opts.Dir)))
	r.model, r.disk, r.fs, r.kinds, r.hook = model{}, nil, nil, nil, nil
	r.current.Store(nil)
}

type machine struct {
	vm.System
	boot uint64
}

func (m machine) Boot() uint64 { return m.boot }

// mapped is the bytes of memory that all the rigs have.
var mapped atomic.Int64

func (m machine) Map(size int) ([]byte, error) { return counted(m.System.Map(size)) }

func (m machine) MapFile(fd, size int) ([]byte, error) { return counted(m.System.MapFile(fd, size)) }

func counted(b []byte, err error) ([]byte, error) {
	mapped.Add(int64(len(b)))
	return b, err
}

func (m machine) Unmap(b []byte) error {
	mapped.Add(-int64(len(b)))
	return m.System.Unmap(b)
}

func (r *rig) options() kv.Options {
	opts := r.opts
	opts.Seams.FS, opts.Seams.Clock, opts.Logger = r.fs, &r.clock, slog.New(slog.NewTextHandler(r.fs.WhileAlive(&r.log), nil))
	if opts.Seams.Memory == nil {
		opts.Seams.Memory = machine{boot: r.boot}
	}
	return opts
}

func (r *rig) tryOpen() (err error) {
	r.fs, r.kinds = &faultfs.FS{Disk: r.disk, Mount: &r.mount, NoOrigins: !r.tellsCopies}, map[string]*kv.Kind{}
	r.current.Store(r.fs)
	r.fs.SetHook(r.hook)
	r.store, err = kv.Open(r.options())
	return err
}

func (r *rig) open() kv.StartStats {
	r.t.Helper()
	require.NoError(r.t, r.tryOpen())
	return r.store.Stats().Start
}

func (r *rig) setHook(hook faultfs.Hook) {
	r.hook = hook
	r.fs.SetHook(hook)
}

func (r *rig) fail(err error, ops ...faultfs.Op) {
	r.setHook(func(op faultfs.Op, _ int) error {
		if len(ops) == 0 || slices.Contains(ops, op) {
			return err
		}
		return nil
	})
}

func (r *rig) kind(name string) (*kv.Kind, error) {
	if r.kinds[name] == nil {
		k, err := r.store.CreateKind(name, kindOptions[name])
		if err != nil {
			return nil, err
		}
		r.kinds[name] = k
	}
	return r.kinds[name], nil
}

func (r *rig) tryClose() error {
	err := r.store.Close()
	if r.store = nil; err != nil {
		r.forgetUnflushed()
	}
	return err
}

func (r *rig) close() {
	r.t.Helper()
	require.NoError(r.t, r.store.Check())
	require.NoError(r.t, r.tryClose())
}

func (r *rig) reopen() kv.StartStats {
	r.t.Helper()
	r.close()
	return r.open()
}

// kill leaves the files as kill -9 would. A shared file stays too.
func (r *rig) kill() {
	r.fs.Kill()
	_ = r.store.Close() // which can no longer change them
	r.store = nil
	r.forgetUnflushed()
}

// reboot restarts a machine whose store is closed, or killed. What was not synced may be lost.
func (r *rig) reboot() {
	r.t.Helper()
	if r.boot++; r.disk != nil {
		require.NoError(r.t, r.disk.PowerCut(r.opts.Dir, r.rng))
	}
	if r.opts.Shared != "" {
		require.NoError(r.t, os.RemoveAll(r.opts.Shared))
	}
}

// remount loses the volume of a store that is closed, or killed, and mounts it again in the same boot.
func (r *rig) remount() {
	r.t.Helper()
	r.mount = vfs.Mount{Witnesses: []uint64{r.mount.Witnesses[0] + 1}}
	require.NoError(r.t, r.disk.PowerCut(r.opts.Dir, r.rng))
}

func (r *rig) flush() {
	r.t.Helper()
	require.NoError(r.t, r.store.Flush())
	r.noteFlush()
}

// fill sets the keys from, to-1.
func (r *rig) fill(kind string, from, to, size int) {
	r.t.Helper()
	for i := from; i < to; i++ {
		require.NoError(r.t, r.set(address{kind, i}, size, 0))
	}
}

// audit reads every key, and returns how many of those that should be there are not.
func (r *rig) audit() (lost int) {
	r.t.Helper()
	before := r.lost
	for _, a := range r.addresses() {
		if err := r.get(a); err != nil && !strings.Contains(err.Error(), "has been dropped") {
			require.NoError(r.t, err)
		}
	}
	require.NoError(r.t, r.store.Check())
	return r.lost - before
}

func (r *rig) path(suffix string) string {
	r.t.Helper()
	paths, err := filepath.Glob(filepath.Join(r.opts.Dir, "*"+suffix))
	require.NoError(r.t, err)
	require.NotEmpty(r.t, paths)
	return paths[0]
}

// files returns the contents of the directory, by name.
func (r *rig) files() map[string][]byte {
	r.t.Helper()
	entries, err := os.ReadDir(r.opts.Dir)
	require.NoError(r.t, err)
	files := map[string][]byte{}
	for _, entry := range entries {
		files[entry.Name()], err = os.ReadFile(filepath.Join(r.opts.Dir, entry.Name()))
		require.NoError(r.t, err)
	}
	return files
}

func (r *rig) putFiles(files map[string][]byte) {
	r.t.Helper()
	require.NoError(r.t, errors.Join(os.RemoveAll(r.opts.Dir), os.Mkdir(r.opts.Dir, 0o700)))
	for name, content := range files {
		require.NoError(r.t, os.WriteFile(filepath.Join(r.opts.Dir, name), content, 0o600))
	}
}

// usage returns the blocks that the directory takes, and the sum of its files' lengths.
func (r *rig) usage() (blocks, length int64) {
	_ = filepath.Walk(r.opts.Dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil { // or it has just been removed
			blocks, length = blocks+info.Sys().(*syscall.Stat_t).Blocks*512, length+info.Size()
		}
		return nil
	})
	return blocks, length
}

// await waits for something that another goroutine is about to do.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(testkit.Hang); !done(); time.Sleep(time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "waiting for %s", what)
	}
}

// outcome prints how a scenario ended.
func outcome(t *testing.T, format string, args ...any) {
	t.Helper()
	if !t.Failed() {
		fmt.Fprintf(t.Output(), "outcome: "+format+"\n", args...)
	}
}
