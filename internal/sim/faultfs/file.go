package faultfs

import (
	"errors"
	"io"
	"path/filepath"
	"syscall"

	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/region"
)

type file struct {
	vfs.File
	fs    *FS
	path  string
	inode int // in the Journal
}

func isSwapFile(path string) bool { return filepath.Ext(path) == ".swap" }

func (f *file) op(onSwapFile, onOther Op) Op {
	if isSwapFile(f.path) {
		return onSwapFile
	}
	return onOther
}

// half stops on a sector where it can, as direct I/O must.
func half(p []byte) []byte {
	if len(p) < 2*region.PageSize {
		return p[:min(len(p), max(len(p)/2&^511, 512))]
	}
	return p[:len(p)/2&^(region.PageSize-1)]
}

func flip(p []byte) {
	bit := entropy.Uint64() % uint64(8*len(p))
	p[bit/8] ^= 1 << (bit % 8)
}

// ReadAt and WriteAt put their faults under the loop that the real ones use.
func (f *file) ReadAt(p []byte, off int64) (int, error) {
	return vfs.Whole(func(p []byte, off int64) (n int, err error) {
		err = f.fs.do(f.op(Read, ReadMeta), len(p), func(twist error) (err error) {
			if f.coversBadSector(p, off) {
				return syscall.EIO
			}
			if errors.Is(twist, ErrShort) {
				p = half(p)
			}
			if n, err = f.File.ReadAt(p, off); n > 0 && errors.Is(twist, ErrFlipped) {
				flip(p[:n])
			}
			return err
		})
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return n, err
	}, p, off, io.EOF)
}

func (f *file) coversBadSector(p []byte, off int64) bool {
	bad := f.fs.BadSector.Load()
	return bad != 0 && f.op(Read, ReadMeta) == Read && off <= bad && bad < off+int64(len(p))
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	return vfs.Whole(func(p []byte, off int64) (n int, err error) {
		err = f.fs.do(f.op(Write, WriteMeta), len(p), func(twist error) (err error) {
			if f.coversBadSector(p, off) {
				f.fs.BadSector.Store(0)
			}
			if err := f.reserve(off, len(p)); err != nil {
				return err
			}
			n, err = f.write(p, off, twist)
			return err
		})
		return n, err
	}, p, off, io.ErrShortWrite)
}

func (f *file) write(p []byte, off int64, twist error) (int, error) {
	switch {
	case errors.Is(twist, ErrLost):
		return len(p), nil
	case errors.Is(twist, ErrFlipped):
		p = append(region.Align(make([]byte, len(p)+region.PageSize), len(p), region.PageSize)[:0], p...)
		flip(p)
	case twist != nil:
		p = half(p)
	}
	var n int
	err := f.record(Call{Op: Write, Offset: off, Data: p}, func() (err error) {
		n, err = f.File.WriteAt(p, off)
		return err
	})
	if err == nil && errors.Is(twist, ErrTorn) {
		return 0, syscall.EIO
	}
	return n, err
}

func (fs *FS) healthy() bool { return fs.loadHook() == nil && fs.BadSector.Load() == 0 }

// ReadCached finds nothing while there are faults, which every read must meet.
func (f *file) ReadCached(p []byte, off int64) bool {
	return f.fs.healthy() && f.File.ReadCached(p, off)
}

// ReadTogether likewise.
func (f *file) ReadTogether(reads []vfs.Read) bool {
	return f.fs.healthy() && f.File.ReadTogether(reads)
}

func (f *file) Direct() (align int, err error) {
	err = f.fs.do(Direct, 0, func(error) (err error) {
		align, err = f.File.Direct()
		return err
	})
	return align, err
}

func (f *file) Buffered() error {
	return f.fs.do(Buffered, 0, func(error) error { return f.File.Buffered() })
}

func (f *file) Punch(off, size int64) error {
	return f.fs.do(Punch, int(size), func(error) error {
		return f.record(Call{Op: Punch, Offset: off, Size: size}, func() error { return f.File.Punch(off, size) })
	})
}

func (f *file) Allocate(off, size int64) error {
	return f.fs.do(Allocate, int(size), func(error) error {
		return f.record(Call{Op: Extend, Size: off + size}, func() error { return f.File.Allocate(off, size) })
	})
}

func (f *file) Truncate(size int64) error {
	return f.fs.do(Truncate, 0, func(error) error {
		return f.record(Call{Op: Truncate, Size: size}, func() error { return f.File.Truncate(size) })
	})
}

func (f *file) Extend(size int64) error {
	return f.fs.do(Extend, 0, func(error) error {
		return f.record(Call{Op: Extend, Size: size}, func() error { return f.File.Extend(size) })
	})
}

func (f *file) Stat() (info vfs.Info, err error) {
	err = f.fs.do(Stat, 0, func(error) (err error) {
		info, err = f.File.Stat()
		return err
	})
	if f.fs.NoOrigins {
		info.Origin = 0
	}
	return info, err
}

func (f *file) Sync() error {
	return f.fs.sync(filepath.Base(f.path), f.inode, func() error { return f.fs.Disk.sync(f.path) })
}

func (f *file) WritebackError() error {
	return f.fs.do(Writeback, 0, func(error) error { return nil })
}

func (f *file) CheckPath(path vfs.Path) error {
	return f.fs.do(Stat, 0, func(error) error { return f.File.CheckPath(path) })
}

func (f *file) ShutDown() bool {
	return errors.Is(f.fs.do(Stat, 0, func(error) error { return nil }), syscall.EIO)
}
