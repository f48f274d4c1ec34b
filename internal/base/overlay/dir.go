// Package overlay is a copy-on-write view of a directory. Reads go through to the real files, which are opened
// read-only, and changes stay in memory. So a store can be opened, with all that its recovery writes, and leave no trace.
package overlay

import (
	"errors"
	"io/fs"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/vfs"
)

// ErrTooManyChanges says that the changes would take more memory than their limit.
var ErrTooManyChanges = errors.New("too many changes to hold in memory")

// Dir is the view. It is a vfs.Dir, and also a vfs.FS in which every path leads to it.
type Dir struct {
	lower vfs.Dir
	room  atomic.Int64 // bytes that changes may still take; negative for good once they have run out

	mu     sync.Mutex       // guards the rest
	files  map[string]*file // by name, those that have been opened or created; nil for one that has been removed
	opened []vfs.File       // real files. They stay open until Close, since a removed file may still be in use
}

// New returns a view of a real directory, whose changes may take limit bytes. The caller closes both.
func New(lower vfs.Dir, limit int64) *Dir {
	d := &Dir{lower: lower, files: map[string]*file{}}
	d.room.Store(limit)
	return d
}

// Overflowed reports whether a write has failed with ErrTooManyChanges.
func (d *Dir) Overflowed() bool { return d.room.Load() < 0 }

// LockDir implements vfs.FS. Locking the real directory is up to the caller of New.
func (d *Dir) LockDir(string, fs.FileMode, bool) (vfs.Dir, error) { return d, nil }

// List implements vfs.Files.
func (d *Dir) List() ([]string, error) {
	names, err := d.lower.List()
	d.mu.Lock()
	defer d.mu.Unlock()
	names = slices.DeleteFunc(names, func(name string) bool {
		_, known := d.files[name]
		return known
	})
	for name, f := range d.files {
		if f != nil {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, err
}

// Open implements vfs.Files.
func (d *Dir) Open(name string) (vfs.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f, known := d.files[name]
	switch {
	case f != nil:
		return f, nil
	case known:
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	lower, err := vfs.OpenReadOnly(d.lower, name)
	if err != nil {
		return nil, err
	}
	d.opened = append(d.opened, lower)
	info, err := lower.Stat()
	if err != nil {
		return nil, err
	}
	f = &file{room: &d.room, lower: lower, info: info, lowerEnd: info.Size, blocks: map[int64]*block{}}
	d.files[name] = f
	return f, nil
}

// Create implements vfs.Files.
func (d *Dir) Create(name string, _ fs.FileMode) (vfs.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, err := d.identify(name); err == nil {
		return nil, &fs.PathError{Op: "create", Path: name, Err: fs.ErrExist}
	}
	f := &file{room: &d.room, blocks: map[int64]*block{}}
	d.files[name] = f
	return f, nil
}

// Remove implements vfs.Files.
func (d *Dir) Remove(name string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, err := d.identify(name)
	if err == nil {
		d.files[name] = nil
	}
	return err
}

// Identify implements vfs.Dir. A file that Create has made has the zero ID.
func (d *Dir) Identify(name string) (vfs.FileID, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.identify(name)
}

func (d *Dir) identify(name string) (vfs.FileID, error) {
	f, known := d.files[name]
	switch {
	case f != nil:
		return f.info.ID, nil
	case known:
		return vfs.FileID{}, &fs.PathError{Op: "stat", Path: name, Err: fs.ErrNotExist}
	}
	return d.lower.Identify(name)
}

// Close closes the real files. A second call does nothing.
func (d *Dir) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range d.opened {
		err = errors.Join(err, f.Close())
	}
	d.opened = nil
	return err
}

// Mount implements vfs.Dir. It is the real directory's, which says whether a killed store's files can be trusted.
func (d *Dir) Mount() vfs.Mount { return d.lower.Mount() }

// Room implements vfs.Dir. The view needs no room on the disk.
func (d *Dir) Room() (vfs.Room, error) {
	return vfs.Room{Free: math.MaxInt64 / 2, FileSize: math.MaxInt64}, nil
}

// InPlace implements vfs.Dir.
func (d *Dir) InPlace() (bool, error) { return true, nil }

// Share implements vfs.Dir.
func (d *Dir) Share() error { return nil }

// Sync implements vfs.Dir.
func (d *Dir) Sync() error { return nil }
