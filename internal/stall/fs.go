package stall

import (
	"io/fs"

	"github.com/swapcache/swapcache/internal/vfs"
)

// FS is a file system whose calls on files are timed.
type FS struct {
	vfs.FS
	Watchdog *Watchdog
}

// Open implements vfs.FS.
func (t FS) Open(path string) (vfs.File, error) {
	return t.open(func() (vfs.File, error) { return t.FS.Open(path) })
}

// Create implements vfs.FS.
func (t FS) Create(path string, mode fs.FileMode) (vfs.File, error) {
	return t.open(func() (vfs.File, error) { return t.FS.Create(path, mode) })
}

func (t FS) open(open func() (vfs.File, error)) (vfs.File, error) {
	var f vfs.File
	_, err := t.Watchdog.do(job{op: func() (err error) {
		f, err = open()
		return err
	}, undo: func() { _ = f.Close() }})
	if err != nil {
		return nil, err
	}
	return file{f, t.Watchdog}, nil
}

// Remove implements vfs.FS.
func (t FS) Remove(path string) error {
	return t.Watchdog.run(func() error { return t.FS.Remove(path) })
}

// file leaves Sync alone, which can rightly take minutes.
type file struct {
	vfs.File
	watchdog *Watchdog
}

// Untimed returns a file of an FS without its time limit.
func Untimed(f vfs.File) vfs.File { return f.(file).File }

func (f file) ReadAt(p []byte, off int64) (int, error) {
	return f.watchdog.do(job{move: vfs.File.ReadAt, file: f.File, p: p, off: off})
}

func (f file) WriteAt(p []byte, off int64) (int, error) {
	return f.watchdog.do(job{move: vfs.File.WriteAt, file: f.File, p: p, off: off})
}

func (f file) Punch(off, size int64) error {
	return f.watchdog.run(func() error { return f.File.Punch(off, size) })
}

func (f file) Allocate(off, size int64) error {
	return f.watchdog.run(func() error { return f.File.Allocate(off, size) })
}

func (f file) Truncate(size int64) error {
	return f.watchdog.run(func() error { return f.File.Truncate(size) })
}

// Close waits its turn, or a call that is overdue could go on with another file that got the same descriptor.
func (f file) Close() error {
	f.watchdog.Later(func() { _ = f.File.Close() }) // every write has had its own result
	return nil
}
