package kv_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/metrics"
)

// made returns the options of a store that has been filled past its RAM, and closed.
func made(t *testing.T) kv.Options {
	t.Helper()
	opts := sharedOptions(t.TempDir(), 4*MiB, 32*MiB)
	s, err := kv.Open(opts)
	require.NoError(t, err)
	setAll(t, kind(t, s, ""), 0, 2000, 4*KiB, 0)
	require.NoError(t, s.Close())
	return opts
}

func refuses(t *testing.T, opts kv.Options, cause string) {
	t.Helper()
	before, err := os.ReadFile(opts.Shared)
	require.NoError(t, err)
	_, err = kv.Open(opts)
	require.ErrorContains(t, err, cause)
	after, err := os.ReadFile(opts.Shared)
	require.NoError(t, err)
	require.Equal(t, before, after, "%s: the file stays as it was", cause)
}

func TestConflictingOptionsAreRefused(t *testing.T) {
	opts := made(t)
	refuses(t, kv.Options{Shared: opts.Shared, Memory: 8 * MiB}, "made with Memory of 4 MiB, not 8 MiB")
	refuses(t, kv.Options{Shared: opts.Shared, Memory: -1}, "made with Memory of 4 MiB")
	refuses(t, kv.Options{Shared: opts.Shared, Disk: 64 * MiB}, "Options.Disk is 64 MiB, but")
	other := filepath.Join(t.TempDir(), "other")
	refuses(t, kv.Options{Shared: opts.Shared, Memory: 4 * MiB, Dir: other, Disk: 32 * MiB}, "Options.Dir")
	assert.NoDirExists(t, other)

	require.NoError(t, os.Symlink(opts.Dir, other))
	for _, same := range []kv.Options{opts, {Shared: opts.Shared}, {Shared: opts.Shared, Memory: 4 * MiB}, {Shared: opts.Shared, Dir: other}} {
		require.NoError(t, holdsAll(kind(t, share(t, same), ""), 0, 2000, 4*KiB))
	}
}

func TestFilesThatAreNotWholeStoresAreLeftAlone(t *testing.T) {
	opts := made(t)
	whole, err := os.ReadFile(opts.Shared)
	require.NoError(t, err)
	changed := func(at int) []byte {
		b := append([]byte(nil), whole...)
		b[at]++
		return b
	}
	for cause, content := range map[string][]byte{
		"not a swapcache store":    []byte("somebody's data"),
		"is not a swapcache":       make([]byte, 4*MiB),
		"truncated to 100 B":       whole[:100],
		"truncated from 4194304 B": whole[:MiB],
		"its header says":          append(whole[:len(whole):len(whole)], 0),
		"it has format 3":          changed(8),
		"header is damaged":        changed(17),
		"its header is damaged":    changed(80),
	} {
		require.NoError(t, os.WriteFile(opts.Shared, content, 0o600))
		refuses(t, opts, cause)
		refuses(t, kv.Options{Shared: opts.Shared}, cause)
	}
}

func TestOnlyRegularFilesAreOpened(t *testing.T) {
	opts, dir := made(t), t.TempDir()
	link, dangling, fifo := filepath.Join(dir, "link"), filepath.Join(dir, "dangling"), filepath.Join(dir, "fifo")
	require.NoError(t, os.Symlink(opts.Shared, link))
	require.NoError(t, os.Symlink(filepath.Join(dir, "target"), dangling))
	require.NoError(t, syscall.Mkfifo(fifo, 0o600))
	for path, cause := range map[string]string{link: "symbolic link", dangling: "symbolic link", fifo: "not a regular file", dir: "is a directory"} {
		_, err := kv.Open(kv.Options{Shared: path, Memory: 4 * MiB})
		require.ErrorContains(t, err, cause)
		require.ErrorContains(t, kv.Remove(path), cause)
	}
	assert.NoFileExists(t, filepath.Join(dir, "target"))
}

func TestFileModes(t *testing.T) {
	for mode, want := range map[fs.FileMode][2]fs.FileMode{0: {0o600, 0o700}, 0o666: {0o666, 0o777}} {
		opts := sharedOptions(t.TempDir(), 4*MiB, 8*MiB)
		opts.Mode = mode
		share(t, opts)
		kind(t, share(t, kv.Options{Shared: opts.Shared}), "")
		for path, want := range map[string]fs.FileMode{opts.Shared: want[0], filepath.Join(opts.Dir, "swapcache-1-0000.swap"): want[0], opts.Dir: want[1]} {
			info, err := os.Stat(path)
			require.NoError(t, err)
			assert.Equal(t, want, info.Mode().Perm(), path)
		}
	}
}

type smallShm struct{ vm.System }

func (smallShm) Allocate(int, int64) error { return syscall.ENOSPC }

func TestFailedMakingLeavesNoFile(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 300*MiB, 0)
	opts.Seams.Memory = smallShm{}
	_, err := kv.Open(opts)
	require.ErrorIs(t, err, syscall.ENOSPC)
	assert.Regexp(t, `allocate 300 MiB, on a file system with \d+ .?i?B free`, err)
	assert.NoFileExists(t, opts.Shared)

	_, err = kv.Open(kv.Options{Shared: opts.Shared})
	require.ErrorIs(t, err, fs.ErrNotExist)
	_, err = kv.Open(kv.Options{Shared: opts.Shared, Memory: 4 * MiB, Dir: os.DevNull, Disk: MiB})
	require.ErrorContains(t, err, "Options.Dir")
	assert.NoFileExists(t, opts.Shared)

	require.NoError(t, os.WriteFile(opts.Shared, nil, 0o600))
	refuses(t, opts, "no space")
	share(t, kv.Options{Shared: opts.Shared, Memory: 4 * MiB}) // an empty file is as good as none
}

// onDisk is a machine whose files are on ext4, wherever the tests' directory really is.
type onDisk struct{ vm.System }

func (onDisk) FileSystem(int) (string, error) { return "ext4", nil }

type rebooted struct{ onDisk }

func (r rebooted) Boot() uint64 { return r.System.Boot() + 1 }

func TestSharedFileFromBeforeARestartIsMadeAnew(t *testing.T) {
	for disk, want := range map[int64]kv.Ending{0: kv.Unproven, 16 * MiB: kv.Closed} {
		opts := sharedOptions(t.TempDir(), 4*MiB, disk)
		opts.Seams.Memory = rebooted{}
		s := open(t, opts)
		setAll(t, kind(t, s, ""), 0, 100, KiB, 0)
		require.NoError(t, s.Close())
		opts.Seams.Memory = onDisk{}
		s = share(t, opts)
		assert.Equal(t, want, s.Stats().Start.After)
		assert.Equal(t, disk > 0, holdsAll(kind(t, s, ""), 0, 100, KiB) == nil)
	}
}

func TestDirOfASharedStoreIsItsOwnUntilItIsGone(t *testing.T) {
	opts := made(t)
	private, second := kv.Options{Memory: 4 * MiB, Dir: opts.Dir, Disk: 8 * MiB}, opts
	second.Shared += "2"
	for _, other := range []kv.Options{private, second} {
		_, err := kv.Open(other)
		require.ErrorContains(t, err, "belongs to the shared store "+opts.Shared)
	}
	s, err := kv.Open(opts)
	require.NoError(t, err)
	require.NoError(t, holdsAll(kind(t, s, ""), 0, 2000, 4*KiB))

	require.NoError(t, os.Remove(opts.Shared)) // as a restart does
	_, err = kv.Open(opts)
	require.ErrorContains(t, err, "in use by another store")
	require.NoError(t, s.Close())
	require.NoError(t, holdsAll(kind(t, share(t, opts), ""), 0, 2000, 4*KiB))
}

func TestRemove(t *testing.T) {
	opts := made(t)
	notes := filepath.Join(opts.Dir, "swapcache-1-0007.swap")
	require.NoError(t, os.WriteFile(notes, []byte("not ours"), 0o600))
	require.ErrorContains(t, kv.Remove(notes), "not a swapcache store")
	s, err := kv.Open(opts)
	require.NoError(t, err)
	require.ErrorContains(t, kv.Remove(opts.Shared), "still attached")
	require.NoError(t, holdsAll(kind(t, s, ""), 0, 2000, 4*KiB))
	require.NoError(t, s.Close())

	require.NoError(t, os.Truncate(opts.Shared, MiB)) // one that cannot be opened can still be removed
	require.NoError(t, kv.Remove(opts.Shared))
	assert.NoFileExists(t, opts.Shared)
	assert.NoFileExists(t, filepath.Join(opts.Dir, "swapcache-1-0000.swap"))
	assert.FileExists(t, notes)
	require.ErrorIs(t, kv.Remove(opts.Shared), fs.ErrNotExist)
}

func TestDeletedSwapFileCostsOnlyItsEntries(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 4*MiB, 32*MiB)
	opts.Scratch = true // so that what is in RAM has no record
	s := open(t, opts)
	setAll(t, kind(t, s, ""), 0, 2000, 4*KiB, 0)
	require.NoError(t, errors.Join(s.Close(), os.RemoveAll(opts.Dir)))
	k := kind(t, share(t, opts), "")
	_, err := k.Get(nil, testkit.Key(0))
	require.ErrorIs(t, err, kv.ErrNotFound)
	setAll(t, k, 2000, 5000, 4*KiB, 0)
	require.NoError(t, holdsAll(kind(t, share(t, opts), ""), 1900, 5000, 4*KiB))
}

func TestDropFreesTheDiskThoughOthersHaveTheFileOpen(t *testing.T) {
	opts := made(t)
	theirs := kind(t, share(t, opts), "")
	require.NoError(t, holdsAll(theirs, 0, 2000, 4*KiB))
	f, err := os.Open(filepath.Join(opts.Dir, "swapcache-1-0000.swap"))
	require.NoError(t, err)
	defer f.Close()

	s := share(t, opts)
	require.NoError(t, s.DropKind(""))
	info, err := f.Stat()
	require.NoError(t, err)
	assert.Zero(t, info.Size())
	setAll(t, kind(t, s, ""), 0, 2000, 3*KiB, 0)
	_, err = theirs.Get(nil, testkit.Key(0))
	require.ErrorIs(t, err, kv.ErrDropped)
}

func TestReferenceTableIsALimitWithAClearError(t *testing.T) {
	s := share(t, sharedOptions(t.TempDir(), 4*MiB, 0))
	k := kind(t, s, "")
	setAll(t, k, 0, 1, 10, 0)
	for range 4096 {
		ref, err := k.Acquire(testkit.Key(0))
		require.NoError(t, err)
		defer ref.Release()
	}
	_, err := k.Acquire(testkit.Key(0))
	require.ErrorIs(t, err, kv.ErrFull)
	require.ErrorContains(t, err, "4096 references")
	registry, err := metrics.New(s)
	require.NoError(t, err)
	var m struct {
		Count metrics.Counter `metric:"count"`
	}
	require.NoError(t, registry.Declare(&m), "the metrics have references of their own")
	require.NoError(t, holdsAll(k, 0, 1, 10))
}

func TestReferenceOutlivesCloseAndThenIsReleased(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 4*MiB, 0)
	k := kind(t, share(t, opts), "")
	setAll(t, k, 0, 1, 1000, 0)
	s, theirs, err := join(opts.Shared)
	require.NoError(t, err)
	ref, err := theirs.Acquire(testkit.Key(0))
	require.NoError(t, err)
	require.NoError(t, s.Close())
	require.NoError(t, k.Clear())
	setAll(t, k, 1, 20000, 1000, 0)
	assert.Equal(t, testkit.Value(0, 1000), ref.Value())
	ref.Release()
}

func TestNoAllocationsInASharedStore(t *testing.T) {
	k := kind(t, share(t, sharedOptions(t.TempDir(), 4*MiB, 0)), "")
	assert.Zero(t, testing.AllocsPerRun(1000, func() {
		var key, value [16]byte
		errSet := k.Set(key[:], value[:])
		_, errGet := k.Get(value[:0], key[:])
		_, _, errVersion := k.GetVersion(value[:0], key[:])
		if errView := k.View(key[:], func([]byte) error { return nil }); errSet != nil || errGet != nil || errVersion != nil || errView != nil {
			t.Error(errSet, errGet, errVersion, errView)
		}
	}))
}

func TestModelInASharedStore(t *testing.T) {
	for _, sc := range scenarios {
		if sc.opts.Seams.Memory == nil && (sc.kinds > 0 || sc.maxValue > 100*KiB) {
			sc.opts.Shared, sc.steps = filepath.Join(t.TempDir(), "store"), sc.steps/2
			t.Run(sc.name, sc.run)
		}
	}
}

func TestCopyOfAStoreCannotHarmTheOriginal(t *testing.T) {
	opts := made(t)
	content, err := os.ReadFile(opts.Shared)
	require.NoError(t, err)
	duplicate := kv.Options{Shared: opts.Shared + ".bak"}
	require.NoError(t, os.WriteFile(duplicate.Shared, content, 0o600))
	refuses(t, duplicate, "a copy of a store")
	require.NoError(t, kv.Remove(duplicate.Shared))
	require.NoError(t, holdsAll(kind(t, share(t, opts), ""), 0, 2000, 4*KiB))

	require.NoError(t, os.WriteFile(duplicate.Shared, content[:100], 0o600))
	require.NoError(t, kv.Remove(duplicate.Shared))
}

func TestStoreWithNoKindsStillHasItsDir(t *testing.T) {
	first := sharedOptions(t.TempDir(), 4*MiB, 8*MiB)
	second := first
	second.Shared += "2"
	s, err := kv.Open(first)
	require.NoError(t, err)
	require.NoError(t, s.Close())
	_, err = kv.Open(second)
	require.ErrorContains(t, err, "belongs to the shared store")

	require.NoError(t, os.RemoveAll(first.Dir))
	share(t, second)
	refuses(t, first, "has gone to "+second.Shared)
}

func TestUnwritableDirLeavesNoStore(t *testing.T) {
	opts := sharedOptions(t.TempDir(), 4*MiB, 8*MiB)
	readOnly := new(faultfs.FS)
	readOnly.Fail(faultfs.Create, fs.ErrPermission)
	opts.Seams.FS = readOnly
	_, err := kv.Open(opts)
	require.ErrorIs(t, err, fs.ErrPermission)
	assert.NoFileExists(t, opts.Shared)
}

func TestPanicInCheckHoldsNobodyUp(t *testing.T) {
	opts := made(t)
	s := share(t, opts)
	crash.Checking.Hook = func() { panic("out of range") }
	err := s.Check()
	crash.Checking.Hook = nil
	require.ErrorContains(t, err, "too damaged")
	setAll(t, kind(t, share(t, opts), ""), 0, 2000, 4*KiB, 0)
}
