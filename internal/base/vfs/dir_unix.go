//go:build linux || darwin

package vfs

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// dir holds an os.File, which keeps its descriptor from being closed and reused under a call in flight.
type dir struct {
	file  *os.File
	id    FileID
	mount Mount
}

// OpenDir opens a directory that exists, without locking it.
func OpenDir(path string) (Dir, error) {
	d, err := openDir(path)
	if err != nil {
		return nil, err
	}
	return d, nil
}

func openDir(path string) (*dir, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	d := &dir{file: f}
	d.id, err = d.Identify(".")
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	d.mount = mountOf(int(f.Fd()))
	return d, nil
}

// LockDir implements FS.
func (System) LockDir(path string, mode fs.FileMode, share bool) (Dir, error) {
	// Whoever may read the files may also search the directory: each read bit adds its execute bit.
	if err := makeDir(path, mode|mode&0o444>>2); err != nil {
		return nil, err
	}
	d, err := openDir(path)
	if err != nil {
		return nil, err
	}
	how := unix.LOCK_EX
	if share {
		how = unix.LOCK_SH
	}
	if err := d.lock(how); err != nil {
		return nil, errors.Join(err, d.file.Close())
	}
	return d, nil
}

// makeDir gives the directory the mode, whatever the umask, unless it is there already.
func makeDir(path string, mode fs.FileMode) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return nil // opening it will say what is wrong with it
	}
	if err := makeDirAndParents(path, mode); err != nil {
		return err
	}
	return os.Chmod(path, mode)
}

// makeDirAndParents is os.MkdirAll, which also syncs each new name, so that a power cut cannot take the directory away.
func makeDirAndParents(path string, mode fs.FileMode) error {
	parent := filepath.Dir(path)
	if _, err := os.Stat(parent); errors.Is(err, fs.ErrNotExist) && parent != path {
		if err := makeDirAndParents(parent, mode); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(path, mode); err != nil {
		return err
	}
	if f, err := os.Open(parent); err == nil { // it may not be readable, and few file systems need this
		_, _ = f.Sync(), f.Close()
	}
	return nil
}

// at makes a call on the directory's descriptor, and names the file in its error.
func (d *dir) at(op, name string, call func(fd int) error) (err error) {
	conn, errConn := d.file.SyscallConn()
	if errConn == nil {
		errConn = conn.Control(func(fd uintptr) { err = retryOnEINTR(func() error { return call(int(fd)) }) })
	}
	if errConn != nil {
		err = errConn
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: filepath.Join(d.file.Name(), name), Err: err}
	}
	return nil
}

func (d *dir) lock(how int) error {
	return d.at("lock", "", func(fd int) error {
		err := unix.Flock(fd, how|unix.LOCK_NB)
		if errors.Is(err, unix.EWOULDBLOCK) {
			return ErrLocked
		}
		return err
	})
}

func (d *dir) Share() error { return d.lock(unix.LOCK_SH) }

func (d *dir) Sync() error {
	err := d.at("sync", "", func(fd int) error { return file(fd).Sync() })
	if errors.Is(err, unix.EINVAL) { // this file system does not sync directories
		return nil
	}
	return err
}

// Close unlocks explicitly, because a child process between fork and exec shares the descriptor and would keep the
// lock.
func (d *dir) Close() error { return errors.Join(d.lock(unix.LOCK_UN), d.file.Close()) }

func (d *dir) open(name string, flags int) (f file, err error) {
	err = d.at("open", name, func(dirFD int) error {
		fd, err := unix.Openat(dirFD, name, flags|unix.O_CLOEXEC, 0o600)
		f = file(fd)
		return err
	})
	return f, err
}

func (d *dir) List() ([]string, error) {
	fd, err := d.open(".", unix.O_RDONLY|unix.O_DIRECTORY) // a new descriptor, so that listings do not share a position
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), d.file.Name())
	defer f.Close()
	names, err := f.Readdirnames(0)
	slices.Sort(names)
	return names, err
}

func (d *dir) stat(name string) (st unix.Stat_t, err error) {
	err = d.at("stat", name, func(fd int) error { return unix.Fstatat(fd, name, &st, unix.AT_SYMLINK_NOFOLLOW) })
	return st, err
}

func (d *dir) Open(name string) (File, error) {
	if st, err := d.stat(name); err == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil, &fs.PathError{Op: "open", Path: filepath.Join(d.file.Name(), name), Err: ErrNotRegular}
	}
	return d.open(name, unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK)
}

func (d *dir) Create(name string, mode fs.FileMode) (File, error) {
	f, err := d.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
	if err == nil {
		_ = unix.Fchmod(int(f), uint32(mode)) // some file systems have no modes, and then it stays private
	}
	return f, err
}

func (d *dir) Remove(name string) error {
	return d.at("remove", name, func(fd int) error { return unix.Unlinkat(fd, name, 0) })
}

func (d *dir) Identify(name string) (FileID, error) {
	st, err := d.stat(name)
	return idOf(&st), err
}

func (d *dir) InPlace() (bool, error) {
	var st unix.Stat_t
	err := retryOnEINTR(func() error { return unix.Stat(d.file.Name(), &st) })
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) {
		return false, nil
	}
	return idOf(&st) == d.id, err
}

func (d *dir) Mount() Mount { return d.mount }

func (d *dir) Room() (Room, error) {
	var st unix.Statfs_t
	var limit unix.Rlimit
	err := errors.Join(d.at("statfs", "", func(fd int) error { return unix.Fstatfs(fd, &st) }), unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	return Room{
		Free:     int64(st.Bavail) * int64(st.Bsize), //nolint:unconvert // Bsize is narrower on some processors
		FileSize: int64(min(limit.Cur, math.MaxInt64)),
	}, err
}
