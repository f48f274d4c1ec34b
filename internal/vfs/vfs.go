// Package vfs is the seam between the module and the file system.
package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"
)

var (
	// ErrLocked says that someone else holds a directory.
	ErrLocked = errors.New("in use by another store")
	// ErrNotRegular says that a name is a link's, a directory's or a device's.
	ErrNotRegular = errors.New("it is not a regular file")
)

// FS is the file system calls that the module makes.
type FS interface {
	// LockDir creates dir if need be, for files of the given mode, and holds it until
	// the result is closed or the process ends. Any number of holders may share it.
	LockDir(dir string, mode fs.FileMode, share bool) (DirLock, error)
	// List returns the names in dir.
	List(dir string) ([]string, error)
	// Open opens a file that exists. It follows no symbolic link.
	Open(path string) (File, error)
	// Create makes a file that must not exist yet. It has the given mode whatever the umask.
	Create(path string, mode fs.FileMode) (File, error)
	Remove(path string) error
}

// DirLock is a hold on a directory.
type DirLock interface {
	io.Closer
	// Share lets in others who ask to share it.
	Share() error
	// Sync makes the directory's names survive a power cut.
	Sync() error
}

// File is an open file. Reads and writes are whole, or else return an error.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Direct turns the page cache off, and returns the alignment that I/O then needs.
	Direct() (align int, err error)
	// Buffered turns the page cache on, without read-ahead.
	Buffered() error
	// Punch gives a range's blocks back to the file system.
	Punch(off, size int64) error
	// Allocate gives a range at the file's end blocks, or where that cannot be done just extends the file.
	Allocate(off, size int64) error
	Truncate(size int64) error
	Size() (int64, error)
	// ReadCached is ReadAt if the page cache has all of p, which it reports. It never waits for the device.
	ReadCached(p []byte, off int64) bool
	// ReadTogether has the device do up to MaxTogether direct reads at once, if it can, and reports whether all were whole.
	ReadTogether(reads []Read) bool
	// Sync makes what was written, through a Mapping too, survive a power cut.
	Sync() error
	// Map maps the start of the file. Touching a page that the file has lost is a fault.
	Map(size int64) (Mapping, error)
}

// Read asks for To to be filled from Offset.
type Read struct {
	To     []byte
	Offset int64
}

// MaxTogether is the most reads that ReadTogether takes.
const MaxTogether = 32

// Mapping is a file's pages. What is stored in them outlives the process.
type Mapping interface {
	io.Closer
	Bytes() []byte
	// Shed takes the pages out of the process's RSS until they are next touched.
	Shed()
}

// Whole repeats a read or a write that is cut short or interrupted, until all of p is done. It returns stuck if a call moves nothing.
func Whole(call func([]byte, int64) (int, error), p []byte, off int64, stuck error) (int, error) {
	done := 0
	for done < len(p) {
		n, err := call(p[done:], off+int64(done))
		switch {
		case err == nil && n > 0:
			done += n
		case err == nil:
			return done, stuck
		case !errors.Is(err, syscall.EINTR):
			return done, err
		}
	}
	return done, nil
}

// System is the real file system.
type System struct{}

// List implements FS.
func (System) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

// Remove implements FS.
func (System) Remove(path string) error { return os.Remove(path) }
