package main

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

const savedEntries = 300

// leftDirectory returns the directory of a private cache that was closed or killed. It has a kept kind too, with one entry.
func leftDirectory(t *testing.T, opts kv.Options, kill bool) string {
	t.Helper()
	disk := new(faultfs.FS)
	opts.Memory, opts.Dir, opts.Disk, opts.Seams, opts.Logger = 4<<20, t.TempDir(), 32<<20, seam.Set{FS: disk}, slog.New(slog.DiscardHandler)
	store, err := kv.Open(opts)
	require.NoError(t, err)
	cache, errCache := store.CreateKind(swapcache.KindName, kv.KindOptions{})
	kept, errKept := store.CreateKind("kept", kv.KindOptions{Kept: true})
	require.NoError(t, errors.Join(errCache, errKept))
	for i := range savedEntries {
		require.NoError(t, cache.Set(fmt.Append(nil, "key", i), testkit.Value(i, 4000)))
	}
	require.NoError(t, kept.Set([]byte("k"), []byte("a kept value")))
	if !opts.Scratch {
		require.NoError(t, store.Flush())
	}
	require.NoError(t, cache.Delete([]byte("key0")))
	if kill {
		disk.Kill()
		_ = store.Close() // it can no longer reach its files
	} else {
		require.NoError(t, store.Close())
	}
	return opts.Dir
}

// stateOf returns a hash and the time of the last change for each file of a directory, and for the directory as ".".
func stateOf(t *testing.T, dir string) map[string]string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*"))
	require.NoError(t, err)
	state := map[string]string{}
	for _, path := range append(paths, dir+"/.") {
		info, err := os.Stat(path)
		require.NoError(t, err)
		var content []byte
		if !info.IsDir() {
			content, err = os.ReadFile(path)
			require.NoError(t, err)
		}
		state[info.Name()] = fmt.Sprint(xxhash.Sum64(content), info.ModTime())
	}
	return state
}

func TestCommandsReadAPrivateDirectoryWithoutChangingIt(t *testing.T) {
	for _, c := range []struct {
		durable bool
		ending  kv.Ending
	}{{false, kv.Closed}, {false, kv.Killed}, {true, kv.Closed}, {true, kv.Killed}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			dir := leftDirectory(t, kv.Options{Durable: c.durable}, c.ending == kv.Killed)
			before := stateOf(t, dir)
			assert.Regexp(t, `Entries +300\nEnded +`+c.ending.String()+`\nDisk +32 MiB: `, runs(t, 0, "stat", dir))
			s := decode[snapshot](t, "stat", dir)
			assert.Equal(t, []int64{savedEntries, savedEntries, 32 << 20}, []int64{s.Entries, s.Start.Entries, s.Disk.Size})
			assert.Regexp(t, `"cache" +evictable +299 .*\n"kept" +kept +1 `, runs(t, 0, "kinds", dir))
			assert.Equal(t, string(testkit.Value(7, 4000)), runs(t, 0, "get", dir, "key7"))
			assert.Equal(t, "a kept value", runs(t, 0, "get", "-kind", "kept", dir, "k"))
			assert.Contains(t, runs(t, 1, "get", dir, "key0"), `no key "key0"`)
			assert.Equal(t, "ok: 300 entries\n", runs(t, 0, "check", dir))
			assert.Equal(t, before, stateOf(t, dir))
		})
	}
}

func TestCommandsLeaveAVersion1DirectoryAtVersion1(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("../../testdata/v1/closed")))
	before := stateOf(t, dir)
	s := decode[snapshot](t, "stat", dir)
	assert.Equal(t, kv.Closed, s.Start.After)
	assert.EqualValues(t, 56, s.Entries, "of 66, of which 10 had a TTL")
	assert.Equal(t, "ok: 56 entries\n", runs(t, 0, "check", dir))
	assert.Len(t, runs(t, 0, "get", "-hex", dir, fmt.Sprintf("%x", testkit.Key(60))), 70<<10)
	assert.Equal(t, before, stateOf(t, dir))
	runs(t, 0, "remove", dir)
	assert.Len(t, stateOf(t, dir), 1)
}

func TestCommandsReadACompressedObjectThatIsLargerThanMemory(t *testing.T) {
	dir, value := t.TempDir(), append(testkit.Value(1, 1<<20), make([]byte, 79<<20)...)
	cache, err := swapcache.Open(swapcache.Options{Memory: 4 << 20, Dir: dir, Disk: 512 << 20, Compress: true})
	require.NoError(t, err)
	_, err = cache.SetFrom([]byte("large"), bytes.NewReader(value), 0)
	require.NoError(t, errors.Join(err, cache.Close()))
	assert.Contains(t, runs(t, 0, "check", dir), "ok: 1 entries")
	assert.True(t, bytes.Equal(value, []byte(runs(t, 0, "get", dir, "large"))))
}

func TestCheckFindsDamageInADirectory(t *testing.T) {
	flip := func(name string, within []byte) func(dir string) error {
		return func(dir string) error {
			content, err := os.ReadFile(filepath.Join(dir, name))
			require.NoError(t, err)
			content[bytes.Index(content, within)] ^= 1
			return os.WriteFile(filepath.Join(dir, name), content, 0o600)
		}
	}
	lose := func(name string) func(dir string) error {
		return func(dir string) error { return os.Remove(filepath.Join(dir, name)) }
	}
	for want, damage := range map[string]func(dir string) error{
		`kind "cache": 1 entries are damaged`:   flip("swapcache-1-0000.swap", testkit.Value(7, 4000)),
		`kind "kept": .*checksum`:               flip("swapcache-1-0001.swap", []byte("a kept value")),
		"299 saved entries are damaged or miss": lose("swapcache-1-0000.swap"),
		"no saved entry can be proved current":  lose("swapcache-1.marks"),
	} {
		dir := leftDirectory(t, kv.Options{}, false)
		require.NoError(t, damage(dir))
		before := stateOf(t, dir)
		assert.Regexp(t, want, runs(t, 1, "check", dir))
		runs(t, 0, "stat", dir)
		assert.Equal(t, before, stateOf(t, dir), want)
	}
}

func TestCommandsSayWhatToDoAboutARunningCache(t *testing.T) {
	private, shared, file := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "store")
	refused := func(dir, want string) {
		for _, args := range [][]string{{"stat", dir}, {"kinds", dir}, {"get", dir, "k"}, {"check", dir}, {"remove", dir}} {
			assert.Contains(t, runs(t, 1, args...), want)
		}
	}
	for want, opts := range map[string]swapcache.Options{"stop that first": {Dir: private}, file + "; name that file": {Dir: shared, Shared: file}} {
		opts.Memory, opts.Disk = 4<<20, 8<<20
		cache, err := swapcache.Open(opts)
		require.NoError(t, err)
		require.NoError(t, cache.Set([]byte("k"), []byte("v")))
		refused(opts.Dir, want)
		require.NoError(t, cache.Close())
	}
	assert.Equal(t, "v", runs(t, 0, "get", private, "k"))
	assert.Contains(t, runs(t, 1, "top", private), "needs a shared store's file")

	refused(shared, "name that file") // which may be newer than the directory
	require.NoError(t, os.Remove(file))
	assert.Equal(t, "v", runs(t, 0, "get", shared, "k"))

	refused(t.TempDir(), "there is no store in")
}

func TestRemoveTouchesOnlyTheCachesOwnFiles(t *testing.T) {
	for _, opts := range []kv.Options{{}, {Scratch: true}} {
		dir := leftDirectory(t, opts, opts.Scratch)
		runs(t, 0, "stat", dir)
		another, err := os.ReadFile(filepath.Join(leftDirectory(t, kv.Options{}, false), "swapcache-1-0001.swap"))
		require.NoError(t, err)
		others := map[string][]byte{"notes": []byte("mine"), "swapcache-2.marks": []byte("mine too"), "swapcache-1-0009.swap": another}
		for name, content := range others {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		}
		require.NoError(t, os.Symlink("notes", filepath.Join(dir, "swapcache-1-0008.swap")))
		runs(t, 0, "remove", dir)
		assert.ElementsMatch(t, append(slices.Collect(maps.Keys(others)), ".", "swapcache-1-0008.swap"), slices.Collect(maps.Keys(stateOf(t, dir))))
	}
}
