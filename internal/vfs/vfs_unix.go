//go:build linux || darwin

package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache/internal/build"
)

// LockDir implements FS.
func (System) LockDir(dir string, mode fs.FileMode, share bool) (DirLock, error) {
	if err := makeDir(dir, mode|mode&0o444>>2); err != nil {
		return nil, err
	}
	fd, err := open(dir, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	how := unix.LOCK_EX
	if share {
		how = unix.LOCK_SH
	}
	// A process that has just been killed, or a Shutdown that has just run out of time, is about to let go.
	const grace, step = 500 * time.Millisecond, 10 * time.Millisecond
	for tries := grace / step; ; tries-- {
		if err = dirLock(fd).lock(how); tries == 0 || !errors.Is(err, ErrLocked) {
			break
		}
		time.Sleep(step)
	}
	if err != nil {
		return nil, errors.Join(&os.PathError{Op: "lock", Path: dir, Err: err}, fd.Close())
	}
	return dirLock(fd), nil
}

// makeDir gives dir the mode, whatever the umask, unless it is there already.
func makeDir(dir string, mode fs.FileMode) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return nil // open will say what is wrong with it
	}
	if err := os.MkdirAll(dir, mode); err != nil {
		return err
	}
	return os.Chmod(dir, mode)
}

type dirLock file

func (d dirLock) lock(how int) error {
	err := unix.Flock(int(d), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return err
}

func (d dirLock) Share() error { return d.lock(unix.LOCK_SH) }

func (d dirLock) Sync() error {
	if err := file(d).Sync(); !errors.Is(err, unix.EINVAL) { // which says that directories need none here
		return err
	}
	return nil
}

// Close unlocks first: a child that is between fork and exec shares the descriptor.
func (d dirLock) Close() error {
	return errors.Join(unix.Flock(int(d), unix.LOCK_UN), file(d).Close())
}

// Open implements FS.
func (System) Open(path string) (File, error) {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return nil, &os.PathError{Op: "open", Path: path, Err: ErrNotRegular}
	}
	return open(path, unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK)
}

// Create implements FS.
func (System) Create(path string, mode fs.FileMode) (File, error) {
	f, err := open(path, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
	if err == nil {
		_ = unix.Fchmod(int(f), uint32(mode)) // some file systems have no modes, and then it stays private
	}
	return f, err
}

// file is a bare descriptor: os.File would make all readers contend on its reference count.
type file int

func open(path string, flags int) (file, error) {
	for {
		fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o600)
		if err == nil {
			return file(fd), nil
		}
		if !errors.Is(err, unix.EINTR) {
			return -1, &os.PathError{Op: "open", Path: path, Err: err}
		}
	}
}

func (f file) ReadAt(p []byte, off int64) (int, error) {
	return Whole(f.pread, p, off, io.EOF)
}

func (f file) WriteAt(p []byte, off int64) (int, error) {
	return Whole(f.pwrite, p, off, io.ErrShortWrite)
}

func (f file) pread(p []byte, off int64) (int, error)  { return unix.Pread(int(f), p, off) }
func (f file) pwrite(p []byte, off int64) (int, error) { return unix.Pwrite(int(f), p, off) }

// again repeats a call for as long as signals interrupt it.
func again(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (f file) Truncate(size int64) error {
	return again(func() error { return unix.Ftruncate(int(f), size) })
}

func (f file) Size() (int64, error) {
	var st unix.Stat_t
	err := unix.Fstat(int(f), &st)
	return st.Size, err
}

func (f file) Close() error { return unix.Close(int(f)) }

// ReadOnce reports whether f is one of System's, and one read filled p. A method of File would make p escape to the heap.
func ReadOnce(f File, p []byte, off int64) bool {
	fd, ok := f.(file)
	if !build.Race && ok { // with the race detector, so would Pread
		n, err := unix.Pread(int(fd), p, off)
		return err == nil && n == len(p)
	}
	return false
}
