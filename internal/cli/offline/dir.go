// Package offline works on the directory of a private cache that is not running.
// It opens one without changing it, and deletes one.
package offline

import (
	"errors"
	"fmt"
	"slices"

	"github.com/swapcache/swapcache/internal/base/overlay"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/virtmem"
)

// lock locks a directory that exists, and returns its file sets, newest first. A private
// cache holds its directory alone, so none is running, and none can start until dir is closed.
func lock(path string, share bool) (dir vfs.Dir, sets []*fileset.Set, err error) {
	// This comes first because LockDir would create a directory that is missing.
	unlocked, err := vfs.OpenDir(path)
	if err != nil {
		return nil, nil, err
	}
	defer unlocked.Close()
	dir, err = vfs.System{}.LockDir(path, 0o600, share)
	if errors.Is(err, vfs.ErrLocked) {
		// A shared store's processes hold the lock too, and there the remedy is different.
		if _, errShared := survey(unlocked, path); errors.As(errShared, new(sharedError)) {
			return nil, nil, errShared
		}
		return nil, nil, fmt.Errorf("%s is %w: stop that first. To look into a cache while it runs, give it a shared file (Options.Shared, or serve -shared) and name the file", path, vfs.ErrLocked)
	} else if err != nil {
		return nil, nil, err
	}
	sets, err = survey(dir, path)
	if err != nil {
		return nil, nil, errors.Join(err, dir.Close())
	}
	return dir, sets, nil
}

// sharedError says that a directory is only the disk tier of a shared store, whose file still exists.
type sharedError struct{ dir, file string }

func (e sharedError) Error() string {
	return fmt.Sprintf("%s belongs to the shared store %s; name that file instead", e.dir, e.file)
}

// survey returns a directory's sets. It fails if none of their files is a cache's, or if they are a shared store's.
func survey(dir vfs.Dir, path string) ([]*fileset.Set, error) {
	readOnly := overlay.New(dir, 0)
	defer readOnly.Close()
	sets, err := fileset.Survey(readOnly, path, "")
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(sets, func(set *fileset.Set) bool { return len(set.Ours) > 0 }) {
		return nil, fmt.Errorf("there is no store in %s", path)
	}
	for _, set := range sets {
		if set.Manifest == nil {
			continue
		}
		if set.SharedPath != "" && virtmem.Holds(set.SharedPath, set.Manifest.Region) {
			return nil, sharedError{path, set.SharedPath}
		}
		set.ExcludeOtherStores()
	}
	return sets, nil
}

// Remove deletes a cache's files. It leaves the directory, and whatever else is in it.
func Remove(path string) (err error) {
	dir, sets, err := lock(path, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	// The oldest set goes first, and in each the manifest. So if this is cut short, nothing outdated can be served from what is left.
	for _, set := range slices.Backward(sets) {
		if err := fileset.Remove(dir, set.Ours...); err != nil {
			return err
		}
	}
	return dir.Sync()
}
