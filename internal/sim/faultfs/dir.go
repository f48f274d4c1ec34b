package faultfs

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/swapcache/swapcache/internal/base/vfs"
)

type dir struct {
	vfs.Dir
	fs   *FS
	path string
}

// LockDir implements vfs.FS.
func (t *FS) LockDir(path string, mode fs.FileMode, share bool) (vfs.Dir, error) {
	d := dir{fs: t, path: path}
	err := t.do(Open, 0, func(error) (err error) {
		d.Dir, err = vfs.System{}.LockDir(path, mode, share)
		return err
	})
	if err != nil {
		return nil, err
	}
	return d, nil
}

func (d dir) Sync() error {
	return d.fs.sync("", 0, func() error { return d.fs.Disk.syncNames(d.path) })
}

func (d dir) List() (names []string, err error) {
	err = d.fs.do(List, 0, func(error) (err error) {
		names, err = d.Dir.List()
		return err
	})
	return names, err
}

func (d dir) Create(name string, mode fs.FileMode) (vfs.File, error) {
	return d.open(Create, name, func() (f vfs.File, err error) {
		err = d.fs.Journal.record(Call{Op: Create, Name: name}, func() (err error) {
			f, err = d.Dir.Create(name, mode)
			return err
		})
		if err == nil {
			d.fs.Disk.create(filepath.Join(d.path, name))
		}
		return f, err
	})
}

func (d dir) Open(name string) (vfs.File, error) {
	return d.open(Open, name, func() (vfs.File, error) { return d.Dir.Open(name) })
}

func (d dir) open(op Op, name string, open func() (vfs.File, error)) (vfs.File, error) {
	f := &file{fs: d.fs, path: filepath.Join(d.path, name)}
	err := d.fs.do(op, 0, func(error) (err error) {
		f.File, err = open()
		f.inode = d.fs.Journal.inode(name)
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (d dir) Remove(name string) error {
	return d.fs.do(Remove, 0, func(error) error {
		return d.fs.Journal.record(Call{Op: Remove, Name: name}, func() error { return d.Dir.Remove(name) })
	})
}

func (d dir) Identify(name string) (id vfs.FileID, err error) {
	err = d.fs.do(Stat, 0, func(error) (err error) {
		id, err = d.Dir.Identify(name)
		return err
	})
	return id, err
}

func (d dir) Mount() vfs.Mount {
	if d.fs.Mount != nil {
		return *d.fs.Mount
	}
	return d.Dir.Mount()
}

func (d dir) Room() (vfs.Room, error) {
	room, err := d.Dir.Room()
	if capacity := d.fs.Capacity.Load(); capacity != 0 {
		room.Free = max(capacity-usage(d.path), 0)
	}
	return room, err
}

// usage returns the bytes of blocks that the files in a directory have.
func usage(path string) (size int64) {
	entries, _ := os.ReadDir(path) // one that has gone has none
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			size += blocksOf(info)
		}
	}
	return size
}

// reserve fails a write that needs more blocks than the Capacity leaves.
func (f *file) reserve(off int64, size int) error {
	capacity := f.fs.Capacity.Load()
	if capacity != 0 && usage(filepath.Dir(f.path))+int64(size) > capacity && hasHole(f.path, off, size) {
		return syscall.ENOSPC
	}
	return nil
}
