package testkit

import (
	"os"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/vfs"
)

// Op is a kind of call on a file.
type Op int

// The calls that a Hook sees.
const (
	Read Op = iota
	Write
	Direct
	Buffered
	Punch
)

// Hook runs before a call that is to move size bytes. If it returns an error, the call fails with that.
type Hook func(op Op, size int) error

// FS is the real file system with a Hook. The zero value has none.
type FS struct {
	vfs.System
	hook atomic.Pointer[Hook]
}

// SetHook replaces the hook; nil removes it.
func (fs *FS) SetHook(hook Hook) { fs.hook.Store(&hook) }

// Fail makes every call of one kind fail.
func (fs *FS) Fail(failing Op, err error) {
	fs.SetHook(func(op Op, _ int) error {
		if op == failing {
			return err
		}
		return nil
	})
}

func (fs *FS) before(op Op, size int) error {
	if hook := fs.hook.Load(); hook != nil && *hook != nil {
		return (*hook)(op, size)
	}
	return nil
}

// Create implements vfs.FS.
func (fs *FS) Create(path string, mode os.FileMode) (vfs.File, error) {
	f, err := fs.System.Create(path, mode)
	return file{f, fs}, err
}

// Open implements vfs.FS.
func (fs *FS) Open(path string) (vfs.File, error) {
	f, err := fs.System.Open(path)
	return file{f, fs}, err
}

type file struct {
	vfs.File
	fs *FS
}

func (f file) ReadAt(p []byte, off int64) (int, error) {
	if err := f.fs.before(Read, len(p)); err != nil {
		return 0, err
	}
	return f.File.ReadAt(p, off)
}

func (f file) WriteAt(p []byte, off int64) (int, error) {
	if err := f.fs.before(Write, len(p)); err != nil {
		return 0, err
	}
	return f.File.WriteAt(p, off)
}

func (f file) Direct() (int, error) {
	if err := f.fs.before(Direct, 0); err != nil {
		return 0, err
	}
	return f.File.Direct()
}

func (f file) Buffered() error {
	if err := f.fs.before(Buffered, 0); err != nil {
		return err
	}
	return f.File.Buffered()
}

func (f file) Punch(off, size int64) error {
	if err := f.fs.before(Punch, int(size)); err != nil {
		return err
	}
	return f.File.Punch(off, size)
}
