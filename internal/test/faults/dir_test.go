//go:build linux

package faults

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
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
			require.ErrorContains(t, r.tryOpen(), "it has format 3, and this release knows up to 2")
			assert.Equal(t, files, r.files())
		}
		files[name] = content
		r.putFiles(files)
	}
	r.open()
	assert.Zero(t, r.audit())
}

// behindItsBack changes the directory while the store's calls on the disk wait. Its swapper may still be at work,
// and would otherwise make the files again in the middle of the change.
func (r *rig) behindItsBack(change func(dir string) error) error {
	done := make(chan struct{})
	defer close(done)
	if err := r.store.Check(); err != nil { // which waits for the write in hand
		return err
	}
	r.fs.SetHook(func(faultfs.Op, int) error {
		<-done
		return nil
	})
	defer r.fs.SetHook(r.hook)
	return change(r.opts.Dir)
}

func TestDirThatGoesIsMadeAgainAndKeepsTheLaterWrites(t *testing.T) {
	for name, lose := range map[string]func(dir string) error{
		"deleted": os.RemoveAll,
		"moved":   func(dir string) error { return os.Rename(dir, dir+".old") },
		"replaced by a copy": func(dir string) error {
			return errors.Join(os.CopyFS(dir+".new", os.DirFS(dir)), os.RemoveAll(dir), os.Rename(dir+".new", dir))
		},
	} {
		for _, shared := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, shared %t", name, shared), func(t *testing.T) {
				noLeaks(t)
				r := newRig(t, small)
				if shared {
					r.opts.Shared = filepath.Join(t.TempDir(), "shared")
				}
				r.open()
				r.fill(cache, 0, 2000, 4000)
				require.NoError(t, r.behindItsBack(lose))
				r.forgetAll()
				r.fill(cache, 1000, 5000, 4000)
				r.flush()
				assert.Zero(t, r.audit())
				_, err := kv.Open(kv.Options{Memory: 4 * MiB, Dir: r.opts.Dir, Disk: MiB})
				require.ErrorIs(t, err, swap.ErrBusy)
				r.close()
				r.reboot()
				r.open()
				assert.Zero(t, r.audit())
				assert.Contains(t, r.log.String(), "has been made again")
			})
		}
	}
}

func TestIdleStoreTakesItsDirAgain(t *testing.T) {
	r := start(t, small)
	r.fill(cache, 0, 100, 100)
	r.flush()
	require.NoError(t, os.Rename(r.opts.Dir, r.opts.Dir+".old"))
	await(t, "the directory", func() bool {
		r.clock.Advance(time.Second)
		_, err := os.Stat(filepath.Join(r.opts.Dir, "swapcache-1-0000.swap"))
		return err == nil
	})
	r.outdateAll(100)
	r.kill()
	r.opts.Dir += ".old"
	assert.Zero(t, r.open().Entries, "the old one has been let go of, so nothing in it is current")
}

func TestStoreLeavesAloneADirThatAnotherHasTaken(t *testing.T) {
	for _, otherIsOpen := range []bool{true, false} {
		for _, scratch := range []bool{false, true} {
			r, other := newRig(t, small), newRig(t, small)
			r.opts.Scratch, other.opts.Dir = scratch, r.opts.Dir
			r.open()
			r.fill(cache, 0, 100, 100)
			require.NoError(t, os.RemoveAll(r.opts.Dir))
			other.open()
			other.fill(cache, 0, 100, 200)
			if other.flush(); !otherIsOpen {
				other.close()
			}
			before := other.files()
			r.fill(cache, 0, 3000, 4000)
			assert.Zero(t, r.audit(), "the files that it has open still serve")
			if err := r.tryClose(); !scratch {
				require.ErrorContains(t, err, "cannot be taken again")
			}
			require.True(t, maps.EqualFunc(before, other.files(), bytes.Equal))
		}
	}
}

func TestProcessesOfASharedStoreFollowItsDirTogether(t *testing.T) {
	r := newRig(t, small)
	r.opts.Shared = filepath.Join(t.TempDir(), "shared")
	r.open()
	r.fill(cache, 0, 2000, 4000)
	second, err := kv.Open(r.options())
	require.NoError(t, err)
	defer second.Close()
	k, err := second.Kind(cache)
	require.NoError(t, err)
	_, err = k.Get(nil, testkit.Key(0))
	require.NoError(t, errors.Join(err, r.behindItsBack(os.RemoveAll)))
	require.NoError(t, setAll(r.kinds[cache], 2000, 6000))
	assert.Equal(t, 4000, hits(k, 2000, 6000))
}

func TestCopyOfARunningStoreInItsPlaceRevivesNothing(t *testing.T) {
	r := newRig(t, small)
	r.tellsCopies = true
	r.open()
	r.fill(cache, 0, 100, 100)
	r.flush()
	r.kill()
	require.Equal(t, kv.Killed, r.open().After)
	dir := r.opts.Dir
	require.NoError(t, errors.Join(os.CopyFS(dir+".new", os.DirFS(dir)), os.RemoveAll(dir), os.Rename(dir+".new", dir)))
	r.outdateAll(100)
	r.kill()
	assert.Equal(t, kv.Unproven, r.open().After)
}

func TestKeptEntriesStayWithADirThatIsMoved(t *testing.T) {
	r := start(t, small)
	r.fill(kept, 0, 2000, 4000)
	require.NoError(t, os.Rename(r.opts.Dir, r.opts.Dir+".old"))
	r.fill(kept, 2000, 3000, 4000)
	require.ErrorContains(t, r.store.Flush(), "stays in the old one")
	assert.Zero(t, r.audit())
	require.ErrorContains(t, r.store.Close(), "stays in the old one")
	r.opts.Dir += ".old"
	assert.EqualValues(t, 3000, r.open().Entries)
	assert.Zero(t, r.audit())
}

func TestSharedStoreUnsealsItsDirWhenThatComesBack(t *testing.T) {
	r := newRig(t, small)
	r.opts.Shared = filepath.Join(t.TempDir(), "shared")
	r.open()
	r.fill(cache, 0, 100, 100)
	r.close()
	dir := r.opts.Dir
	require.NoError(t, os.Rename(dir, dir+".volume")) // which is not mounted yet
	r.open()
	require.NoError(t, errors.Join(os.RemoveAll(dir), os.Rename(dir+".volume", dir)))
	r.fill(cache, 100, 2000, 4000)
	r.deleteAll(100)
	r.kill()
	r.reboot()
	assert.Equal(t, kv.Unproven, r.open().After)
}
