package swap

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// directory is the directory that a Store has locked. Every file is reached through its descriptor, so a
// store never touches a directory that it has not locked. If Options.Dir comes to lead elsewhere, follow moves the store.
type directory struct {
	env   *environment
	table *segmentTable
	// timed is its files, with a time limit on each call.
	timed vfs.Files
	// beforeLeaving makes sure that a restart would trust nothing in the directory that is about to be left.
	beforeLeaving func() error
	// manifestReplaced says that the bitmap file which the store had is about to be, with an empty one.
	manifestReplaced func()

	current   atomic.Pointer[vfs.Dir]
	following sync.Mutex // held to change current
}

// locked returns the directory that is locked now. Its calls have no time limit.
func (d *directory) locked() vfs.Dir { return *d.current.Load() }

// lockedFiles is the files of whichever directory is locked at the time of each call.
type lockedFiles struct{ dir *directory }

func (l lockedFiles) List() ([]string, error)            { return l.dir.locked().List() }
func (l lockedFiles) Open(name string) (vfs.File, error) { return l.dir.locked().Open(name) }
func (l lockedFiles) Remove(name string) error           { return l.dir.locked().Remove(name) }

func (l lockedFiles) Create(name string, mode fs.FileMode) (vfs.File, error) {
	return l.dir.locked().Create(name, mode)
}

// lock takes Options.Dir at Open. It waits a moment, since a process that has just been killed is about to let go of it.
func (d *directory) lock(share bool) error {
	const grace, step = 500 * time.Millisecond, 10 * time.Millisecond
	for tries := grace / step; ; tries-- {
		dir, err := d.env.system.LockDir(d.env.opts.Dir, d.env.opts.Mode, share)
		if err == nil {
			d.current.Store(&dir)
		}
		if tries == 0 || !errors.Is(err, ErrBusy) {
			return err
		}
		time.Sleep(step)
	}
}

// removeDurably keeps a power cut from bringing the files back, by which time their records could be out of date.
// It syncs even with none to remove: the last Open may have got no further than this.
func (d *directory) removeDurably(names ...string) error {
	if err := fileset.Remove(d.locked(), names...); err != nil {
		return err
	}
	return d.locked().Sync()
}

// inPlace reports whether Options.Dir still leads to the directory that is locked.
func (d *directory) inPlace() (bool, error) {
	var inPlace bool
	err := d.env.watchdog.Run(func() (err error) {
		inPlace, err = d.locked().InPlace()
		return err
	})
	if err != nil {
		return false, classify(err)
	}
	return inPlace, nil
}

// displaced reports whether the directory is known to have been deleted, moved or replaced.
func (d *directory) displaced() bool {
	inPlace, err := d.inPlace()
	return err == nil && !inPlace
}

// follow moves the store to whatever Options.Dir now leads to, if that is not the directory that is locked. It
// makes the directory if there is none. If it is another store's, this one stays where it is, and gets an error.
//
// In a private store it needs the eviction lock. The processes of a shared one each follow for themselves.
func (d *directory) follow() error {
	d.following.Lock()
	defer d.following.Unlock()
	if inPlace, err := d.inPlace(); inPlace || err != nil {
		return err
	}
	env := d.env
	dir, err := d.takeNew()
	if err != nil {
		return fmt.Errorf("%s has been deleted, moved or replaced, and cannot be taken again: %w", env.opts.Dir, classify(err))
	}
	old := *d.current.Swap(&dir)
	env.state.bitmapCurrent.Store(false)
	env.faults.Warn("swapcache: Dir was deleted, moved or replaced, and has been made again", "dir", env.opts.Dir)
	env.watchdog.Close(old)
	return nil
}

// takeNew locks and claims Options.Dir within the time limit, and gets ready to leave the old one.
func (d *directory) takeNew() (vfs.Dir, error) {
	env := d.env
	var dir vfs.Dir
	err := env.watchdog.Acquire(func() (err error) {
		if d.hasKeptFile() {
			return errors.New("the store stays in the old one, where its kept entries are")
		}
		dir, err = env.system.LockDir(env.opts.Dir, env.opts.Mode, env.sharedPath != "")
		if err != nil {
			return err
		}
		if err := d.claim(dir); err != nil {
			return errors.Join(err, dir.Close())
		}
		return nil
	}, func() { _ = dir.Close() })
	if err != nil {
		return nil, err
	}
	if err := d.beforeLeaving(); err != nil {
		_ = dir.Close() // nothing depends on its lock yet
		return nil, err
	}
	return dir, nil
}

// hasKeptFile reports whether the directory that is locked still has a file of kept records, which leaving it would lose.
func (d *directory) hasKeptFile() bool {
	for owner := range d.table.ownersWithFiles {
		if !d.table.accounts[owner].terms.Kept {
			continue
		}
		if _, err := d.locked().Identify(d.env.layout.set.SwapName(format.Owner(owner))); err == nil {
			return true
		}
	}
	return false
}

// claim makes sure that a directory which has just been locked has this store's manifest and no other's, and that
// it has no live bitmap which a restart would trust. That must come before any record can go out of date.
func (d *directory) claim(dir vfs.Dir) error {
	env := d.env
	sets, err := fileset.Survey(dir, env.opts.Dir, fileset.BitmapSuffix)
	if err != nil {
		return err
	}
	own := new(fileset.Set)
	for _, set := range sets {
		if set.Manifest != nil && set.Manifest.Region != env.regionID {
			return fmt.Errorf("%s has gone to %s; remove one of the two", env.opts.Dir, cmp.Or(set.SharedPath, "a private store"))
		}
		if set.Number == env.layout.set {
			own = set
		}
	}
	// A private store finds its own manifest here only in a copy, whose bitmap nothing would keep up to date.
	usable := own.Manifest != nil && env.sharedPath != ""
	if !usable {
		if err := d.replaceManifest(dir, own); err != nil {
			return err
		}
	}
	// The manifest on the device may still say Sealed when the cached one does not, so state.sealed counts too.
	if env.state.sealed || usable && own.Manifest.Trust == format.Sealed {
		return d.unseal(dir)
	}
	return nil
}

// RemoveFiles removes the files that the shared Storage with the given ID has in dir. If the directory has gone to another store, it removes none.
func RemoveFiles(dir string, id uint64) error {
	files, err := vfs.OpenDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer files.Close()
	sets, err := fileset.Survey(files, dir, "")
	if err != nil {
		return err
	}
	for _, set := range sets {
		if set.Manifest == nil || set.Manifest.Region != id {
			continue
		}
		// The manifest goes last, so that another try would find the rest.
		if err := fileset.Remove(files, append(set.Ours[1:], set.Ours[0])...); err != nil {
			return err
		}
	}
	return nil
}
