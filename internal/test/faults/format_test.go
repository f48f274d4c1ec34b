//go:build linux

package faults

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/metrics"
)

var makeStores = flag.Bool("make-stores", false, "make the stores that testdata lacks")

const stored = "../../../testdata/v1"

var storedOptions = kv.Options{Memory: 4 * MiB, Disk: 2 * MiB, BufferedIO: true}

// history makes the writes that the stores in testdata have had. It must never change.
func (r *rig) history() {
	r.t.Helper()
	r.fill(cache, 0, 60, 40)
	r.fill(kept, 0, 10, 300)
	r.fill(quota, 0, 5, 0)
	r.fill(cache, 60, 61, 70*KiB) // which runs on into a second segment
	r.flush()
	for i := 0; i < 60; i += 6 {
		require.NoError(r.t, errors.Join(r.set(address{cache, i}, i, time.Hour), r.delete(address{cache, i + 1})))
	}
	r.flush()
}

func (r *rig) expectHistory() {
	r.t.Helper()
	assert.Zero(r.t, r.audit())
	kinds, err := r.store.Kinds()
	require.NoError(r.t, err)
	require.Len(r.t, kinds, 3)
	for i, entries := range []int64{51, 10, 5} {
		assert.Equal(r.t, entries, kinds[i].Entries)
		assert.Equal(r.t, kindOptions[kinds[i].Name], kinds[i].Options)
	}
	r.clock.Advance(time.Hour)
	assert.Zero(r.t, r.audit())
}

// useStoredDirectory puts one from testdata in the place of the rig's, whose store must have ended.
func (r *rig) useStoredDirectory(dir string) {
	t := r.t
	t.Helper()
	if _, err := os.Stat(dir); *makeStores && err != nil {
		require.NoError(t, os.CopyFS(dir, os.DirFS(r.opts.Dir)))
	}
	require.NoError(t, errors.Join(os.RemoveAll(r.opts.Dir), os.CopyFS(r.opts.Dir, os.DirFS(dir))))
}

func TestVersion1DirectoriesOpenWhole(t *testing.T) {
	for name, want := range map[string]kv.StartStats{"closed": {After: kv.Closed, Entries: 66, Scanned: true}, "killed": {After: kv.Killed, Entries: 66, Scanned: true}} {
		t.Run(name, func(t *testing.T) {
			r, dir := start(t, storedOptions), filepath.Join(stored, name)
			if r.history(); want.After == kv.Closed {
				r.close()
			} else {
				r.kill()
			}
			r.useStoredDirectory(dir)
			got := r.open()
			want.Took = got.Took
			assert.Equal(t, want, got)
			r.expectHistory()
		})
	}
}

// versionAt returns the version in the header of a file of a directory, or of a shared file.
func versionAt(t *testing.T, path string) compat.Version {
	t.Helper()
	f, err := os.Open(path)
	require.NoError(t, err)
	defer f.Close()
	var start [12]byte
	_, err = io.ReadFull(f, start[:])
	require.NoError(t, err)
	return compat.Version(binary.LittleEndian.Uint32(start[8:]))
}

func TestVersion1DirectoriesAreVersion2OnceOpened(t *testing.T) {
	for _, name := range []string{"closed", "killed"} {
		t.Run(name, func(t *testing.T) {
			r := start(t, storedOptions)
			r.history()
			r.close()
			r.useStoredDirectory(filepath.Join(stored, name))
			require.Equal(t, compat.First, versionAt(t, r.path(".marks")))
			r.open()
			assert.Equal(t, compat.Current, versionAt(t, r.path(".marks")), "the manifest, which is what keeps the first release out")
			r.close()
			assert.Equal(t, compat.Current, versionAt(t, r.path(".index")))
			got := r.open()
			assert.Equal(t, kv.StartStats{After: kv.Closed, Entries: 66, Took: got.Took}, got)
			r.expectHistory()
		})
	}
}

func storedCounter(t *testing.T, s *kv.Store) metrics.Counter {
	t.Helper()
	var m struct {
		Requests metrics.Counter `metric:"requests_total"`
	}
	registry, err := metrics.New(s)
	require.NoError(t, errors.Join(err, registry.Declare(&m)))
	return m.Requests
}

// expectPlainStreams checks that a shared file of version 1 keeps a stream as one plain entry, which the first release can read.
func (r *rig) expectPlainStreams() {
	r.t.Helper()
	a, limit, entries := address{cache, -1}, int(r.opts.Memory/4), r.store.Stats().Entries
	require.NoError(r.t, r.stream(a, limit, 0))
	assert.Equal(r.t, entries+1, r.store.Stats().Entries, "version 1 hides no entry, so chunks would be counted")
	classes, err := r.store.SizeClasses()
	require.NoError(r.t, err)
	assert.GreaterOrEqual(r.t, classes[len(classes)-1].BlockSize, limit, "the value is in one block")

	err = r.stream(a, limit+1, 0)
	require.ErrorIs(r.t, err, kv.ErrTooLarge)
	require.ErrorContains(r.t, err, "a quarter of Memory")
	r.breakStream(a, limit/2)
	require.NoError(r.t, r.getWith(a, r.readStream))
	assert.Zero(r.t, r.lost)
	require.NoError(r.t, r.delete(a))
}

// useStoredSharedFile puts one from testdata in the place of the rig's, which must be closed.
func (r *rig) useStoredSharedFile(path string) {
	t := r.t
	t.Helper()
	if _, err := os.Stat(path); *makeStores && err != nil {
		content, err := os.ReadFile(r.opts.Shared)
		require.NoError(t, err)
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, err = w.Write(content)
		require.NoError(t, errors.Join(err, w.Close(), os.WriteFile(path, packed.Bytes(), 0o644)))
	}

	packed, err := os.ReadFile(path)
	require.NoError(t, err)
	unpacker, err := gzip.NewReader(bytes.NewReader(packed))
	require.NoError(t, err)
	content, err := io.ReadAll(unpacker)
	require.NoError(t, err)
	// A copy is refused, so the header is given this file's inode, as docs/format.md lays it out.
	info, err := os.Stat(r.opts.Shared)
	require.NoError(t, err)
	le := binary.LittleEndian
	le.PutUint64(content[40:], info.Sys().(*syscall.Stat_t).Ino)
	le.PutUint64(content[48:], xxhash.Sum64(slices.Concat(content[12:16], make([]byte, 4), content[16:48], content[56:][:3072])))
	require.NoError(t, os.WriteFile(r.opts.Shared, content, 0o600))
}

func TestVersion1SharedFileOpensWhole(t *testing.T) {
	r, path := newRig(t, kv.Options{Memory: 4 * MiB, Shared: filepath.Join(t.TempDir(), "shared")}), filepath.Join(stored, "shared.gz")
	r.opts.Dir = ""
	r.open()
	r.fill(cache, 0, 60, 40)
	r.fill(kept, 0, 10, 300)
	require.NoError(t, r.set(address{cache, 0}, 10, time.Hour))
	storedCounter(t, r.store).Add(42)
	r.close()
	require.Equal(t, compat.Current, versionAt(t, r.opts.Shared))
	r.useStoredSharedFile(path)

	r.open()
	assert.Zero(t, r.audit())
	assert.InDelta(t, 42, storedCounter(t, r.store).Value(), 0)
	r.close()
	r.opts.Compress = true
	r.open()
	r.expectPlainStreams()
	r.fill(cache, 60, 2000, 4000)
	r.clock.Advance(time.Hour)
	_, err := r.kinds[cache].Get(nil, testkit.Key(0))
	require.ErrorIs(t, err, kv.ErrNotFound)
	r.close()
	assert.Equal(t, compat.First, versionAt(t, r.opts.Shared), "processes of the first release may still join it")
}
