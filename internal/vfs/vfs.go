// Package vfs is the seam between the module and the file system.
package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
)

// ErrLocked says that someone else holds a directory.
var ErrLocked = errors.New("in use by another store")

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
	Truncate(size int64) error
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
