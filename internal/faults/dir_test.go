//go:build linux

package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/memalloc"
)

func TestDirectoryIsOneStoresOwn(t *testing.T) {
	r := start(t, small)
	r.fill(cache, 0, 100, 100)
	_, err := kv.Open(r.options())
	require.ErrorContains(t, err, "in use by another store")
	r.close()
	before := r.files()
	_, err = memalloc.New(memalloc.Options{Memory: 4 * MiB, Dir: r.opts.Dir, Disk: 8 * MiB})
	require.ErrorContains(t, err, "holds the saved entries")
	assert.Equal(t, before, r.files())
}

func TestFilesThatAreNotOursAreNeverTouched(t *testing.T) {
	r := start(t, small)
	r.populate()
	r.close()
	theirs := []string{"notes.txt", "swapcache-1-0007.swap", "swapcache-2.marks", "swapcache-9.index", "swapcache-1-9999.swap"}
	for _, name := range theirs {
		require.NoError(t, os.WriteFile(filepath.Join(r.opts.Dir, name), []byte("somebody's data"), 0o600))
	}
	require.NoError(t, os.Symlink("notes.txt", filepath.Join(r.opts.Dir, "swapcache-1-0008.swap")))
	r.open()
	assert.Zero(t, r.audit())
	for i := range 10 {
		r.fill(fmt.Sprint(i), 0, 1, 1)
	}
	r.opts.Scratch = true
	r.reopen()
	r.close()
	files := r.files()
	assert.Len(t, files, len(theirs)+1)
	for name, content := range files {
		assert.Equal(t, "somebody's data", string(content), name)
	}
	assert.Contains(t, r.log.String(), "is left alone")
}

func TestNewerFormatIsRefusedAndLeftAsItIs(t *testing.T) {
	r := start(t, small)
	r.fill(cache, 0, 100, 100)
	r.close()
	for name, content := range r.files() {
		files := r.files()
		for _, at := range []int{8, 16, 4*KiB + 8, 4*KiB + 16} { // the version, and the checksum with it, in both copies
			files[name][at]++
		}
		r.putFiles(files)
		for _, r.opts.Scratch = range []bool{true, false} {
			require.ErrorContains(t, r.tryOpen(), "it has format 2, and this release knows up to 1")
			assert.Equal(t, files, r.files())
		}
		files[name] = content
		r.putFiles(files)
	}
	r.open()
	assert.Zero(t, r.audit())
}
