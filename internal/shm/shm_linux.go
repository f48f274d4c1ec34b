package shm

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// Open opens or creates the file, and waits for its Admin lock.
func Open(opts Options) (*File, error) {
	for {
		f, err := open(opts)
		if err != nil {
			return nil, &fs.PathError{Op: "open", Path: opts.Path, Err: err}
		}
		var ours, named unix.Stat_t
		if err = unix.Fstat(f.fd, &ours); err == nil && ours.Mode&unix.S_IFMT != unix.S_IFREG {
			err = errors.New("it is not a regular file")
		}
		if err == nil {
			err = f.Lock(Admin)
		}
		if err != nil {
			return nil, errors.Join(&fs.PathError{Op: "open", Path: opts.Path, Err: err}, f.Close())
		}
		if unix.Lstat(opts.Path, &named) == nil && named.Dev == ours.Dev && named.Ino == ours.Ino {
			f.Inode = ours.Ino
			return f, nil
		}
		// It was removed during the wait.
		if err := f.Close(); err != nil {
			return nil, err
		}
	}
}

func open(opts Options) (*File, error) {
	const flags = unix.O_RDWR | unix.O_CLOEXEC | unix.O_NOFOLLOW | unix.O_NONBLOCK
	for {
		fd, err := unix.Open(opts.Path, flags, 0)
		create := errors.Is(err, unix.ENOENT) && !opts.MustExist
		if create {
			fd, err = unix.Open(opts.Path, flags|unix.O_CREAT|unix.O_EXCL, uint32(opts.Mode))
		}
		switch {
		case err == nil:
			return &File{fd: fd, path: opts.Path, Created: create}, nil
		case errors.Is(err, unix.ELOOP):
			return nil, errors.New("it is a symbolic link, and those are not followed")
		case !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.EINTR):
			return nil, err
		}
	}
}

// Peek reads the start of a file without waiting for its lock.
func Peek(path string, b []byte) error {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	_, err = unix.Pread(fd, b, 0)
	return errors.Join(err, unix.Close(fd))
}

// Size returns the file's length.
func (f *File) Size() (int64, error) {
	var st unix.Stat_t
	err := unix.Fstat(f.fd, &st)
	return st.Size, err
}

// Room returns how many bytes the file system has free.
func (f *File) Room() (int64, error) {
	var st unix.Statfs_t
	err := unix.Fstatfs(f.fd, &st)
	return int64(st.Bavail) * int64(st.Bsize), err //nolint:unconvert // Bsize is narrower on some processors
}

// ReadStart reads as much of the file's start as there is into b.
func (f *File) ReadStart(b []byte) error {
	_, err := unix.Pread(f.fd, b, 0)
	return err
}

// Reset makes start all that the file holds, and gives it a mode.
func (f *File) Reset(start []byte, mode fs.FileMode) error {
	if err := unix.Fchmod(f.fd, uint32(mode)); err != nil {
		return err
	}
	if err := unix.Ftruncate(f.fd, 0); err != nil {
		return err
	}
	_, err := unix.Pwrite(f.fd, start, 0)
	return err
}

// Empty leaves the file with no bytes.
func (f *File) Empty() error { return unix.Ftruncate(f.fd, 0) }

// Unlink removes the file's name.
func (f *File) Unlink() error { return unix.Unlink(f.path) }

// fcntl works on the n bytes from b, or on all of them if n is zero.
func (f *File) fcntl(cmd int, kind int16, b Byte, n int64) (unix.Flock_t, error) {
	for {
		lock := unix.Flock_t{Type: kind, Start: int64(b), Len: n}
		if err := unix.FcntlFlock(uintptr(f.fd), cmd, &lock); !errors.Is(err, unix.EINTR) {
			return lock, err
		}
	}
}

// Lock waits for a byte.
func (f *File) Lock(b Byte) error {
	_, err := f.fcntl(unix.F_OFD_SETLKW, unix.F_WRLCK, b, 1)
	return err
}

// TryLock takes a byte, unless another File has it.
func (f *File) TryLock(b Byte) (bool, error) {
	_, err := f.fcntl(unix.F_OFD_SETLK, unix.F_WRLCK, b, 1)
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	}
	return err == nil, err
}

// Unlock gives a byte up.
func (f *File) Unlock(b Byte) error {
	_, err := f.fcntl(unix.F_OFD_SETLK, unix.F_UNLCK, b, 1)
	return err
}

// Held reports whether another File has a byte. When in doubt it says yes.
func (f *File) Held(b Byte) bool { return f.held(b, 1) }

// InUse reports whether another File has any byte.
func (f *File) InUse() bool { return f.held(0, 0) }

func (f *File) held(b Byte, n int64) bool {
	lock, err := f.fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, b, n)
	return err != nil || lock.Type != unix.F_UNLCK
}

// Close unlocks first: a child that is between fork and exec shares the descriptor.
func (f *File) Close() error {
	_, err := f.fcntl(unix.F_OFD_SETLK, unix.F_UNLCK, 0, 0)
	return errors.Join(err, unix.Close(f.fd))
}
