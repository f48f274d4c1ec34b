// Package shm is the file that processes share a region through, and the locks on its bytes. They are open file
// description (OFD) locks, which the kernel drops when their holder dies but not when it is merely slow or stopped.
// So a lock also shows that its holder is alive.
package shm

import (
	"errors"
	"fmt"
	"io/fs"
)

// Options names a shared file.
type Options struct {
	Path      string
	Mode      fs.FileMode // of a new file, whatever the umask
	Label     []byte      // kept in a new file's header, for later openers to read
	Version   uint32      // of a new file's format; 0 means the latest
	MustExist bool
}

// File is an open shared file. Its locks belong to it, not to the process: two Files
// in one process exclude each other, and the goroutines that use one File do not.
type File struct {
	fd   int
	path string
	name name // what path meant when the file was opened
	// Inode tells the file from a copy of it.
	Inode uint64
	// Created says that this Open made the file.
	Created bool
}

var (
	// ErrOpenElsewhere says that the file is open or mapped, other than through this File.
	ErrOpenElsewhere = errors.New("another process has it open")
	// ErrPathHeld says that a process is still serving from another file that used to be at the path.
	ErrPathHeld = errors.New("a process is still attached to a file that was deleted or moved from there")
)

// Byte is a byte of the file, as something to lock.
type Byte int64

// Admin is the byte of the admin lock, which is held to create, join, pause, repair or remove the region.
const Admin Byte = 0

// Fd returns the descriptor, for mapping.
func (f *File) Fd() int { return f.fd }

// Path returns the path that f was opened by.
func (f *File) Path() string { return f.path }

// CheckMode returns what is wrong with an option for the permissions of files, in words that follow its name.
func CheckMode(mode fs.FileMode) error {
	if mode != 0 && (mode&^fs.ModePerm != 0 || mode&0o600 != 0o600) {
		return fmt.Errorf("is %#o; it must be permissions that let the owner read and write, such as 0660", uint32(mode))
	}
	return nil
}
