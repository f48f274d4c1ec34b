package swap

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/swapcache/swapcache/internal/crash"
	"github.com/swapcache/swapcache/internal/vfs"
)

// buffered is the alignment once I/O goes through the page cache. All files and all processes
// change over together, because the two kinds of I/O on one file can leave stale pages.
const buffered = 1

// errMissing says that someone has deleted or replaced a file.
var errMissing = errors.New("the file is gone")

// file is one owner's file. It is opened when it is used.
type file struct {
	store *Store
	owner Owner
}

func (s *Store) file(owner Owner) file { return file{s, owner} }

// createFile gives owner a new file with a header.
func (s *Store) createFile(owner Owner) error {
	life, f := s.hdr.gen.Add(1), s.file(owner)
	s.accounts[owner].life.Store(life)
	h, err := s.handles.get(owner, life, func() (*handle, error) {
		fd, err := s.fs.Create(s.path(owner), s.opts.Mode)
		if err != nil {
			return nil, err
		}
		return s.newHandle(fd)
	})
	if err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	defer h.done()
	crash.FileCreated.Pass()
	b := s.scanBuffer[:page] // no scan outlasts a call of ensure
	if err = s.putHeader(b, owner); err == nil {
		err = f.writeTo(h, b, -page)
	}
	if err != nil {
		s.handles.forget(owner) // or records would go in a file that nobody else would open
	}
	return err
}

// newHandle chooses between direct and buffered I/O.
func (s *Store) newHandle(fd vfs.File) (*handle, error) {
	h := &handle{File: fd}
	if s.hdr.align.Load() != buffered {
		align, err := fd.Direct()
		if err == nil && align <= page {
			s.hdr.align.CompareAndSwap(0, int64(align))
		}
		if err == nil && int64(align) <= s.hdr.align.Load() {
			h.direct.Store(true)
			return h, nil
		}
		s.hdr.align.Store(buffered)
	}
	if err := fd.Buffered(); err != nil {
		return nil, errors.Join(err, fd.Close())
	}
	return h, nil
}

func (f file) open() (*handle, error) {
	s := f.store
	return s.handles.get(f.owner, s.accounts[f.owner].life.Load(), func() (*handle, error) {
		fd, err := s.fs.Open(s.path(f.owner))
		if errors.Is(err, fs.ErrNotExist) {
			return nil, errMissing
		} else if err != nil {
			return nil, err
		}
		_ = fd.Buffered() // only to stop read-ahead
		hdr, _, err := readHeader(fd)
		if errors.Is(err, errForeign) || err == nil && hdr.Store != s.id {
			err = errMissing
		}
		if err != nil {
			return nil, errors.Join(err, fd.Close())
		}
		return s.newHandle(fd)
	})
}

// transfer calls move in the store's present mode, and again buffered if
// direct I/O is refused, which some file systems do only on use.
func (f file) transfer(h *handle, move func() (int, error)) (int, error) {
	for {
		direct := h.direct.Load()
		if direct && f.store.hdr.align.Load() == buffered {
			if err := h.Buffered(); err != nil {
				return 0, err
			}
			h.direct.Store(false)
			continue
		}
		n, err := move()
		if !direct || !errors.Is(err, syscall.EINVAL) {
			return n, err
		}
		f.store.hdr.align.Store(buffered)
	}
}

func (f file) write(b []byte, pos position) error {
	h, err := f.open()
	if err != nil {
		return f.writeError(err)
	}
	defer h.done()
	return f.writeTo(h, b, pos)
}

func (f file) writeTo(h *handle, b []byte, pos position) error {
	n, err := f.transfer(h, func() (int, error) { return h.WriteAt(b, int64(pos)+page) })
	f.store.hdr.bytesWritten.Add(int64(n))
	return f.writeError(err)
}

func (f file) writeError(err error) error {
	if err == nil {
		return nil
	}
	f.store.hdr.writeErrors.Add(1)
	return fmt.Errorf("swap: write %s: %w", f.store.path(f.owner), err)
}

// ensure replaces the file if it has gone. Its records then fail their checks.
func (f file) ensure() error {
	h, err := f.open()
	if err == nil {
		h.done()
		return nil
	}
	if !errors.Is(err, errMissing) {
		return f.writeError(err)
	}
	s := f.store
	if err := removeFile(s.fs, s.path(f.owner), s.id); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return f.writeError(err)
	}
	s.forgetBlocks(f.owner)
	return s.createFile(f.owner)
}

// read fills b. What lies past the end of the file reads as zeros, which no checksum accepts.
func (f file) read(b []byte, pos position) error {
	h, err := f.open()
	n := 0
	if err == nil {
		n, err = f.transfer(h, func() (int, error) { return h.ReadAt(b, int64(pos)+page) })
		h.done()
	}
	f.store.hdr.bytesRead.Add(int64(n))
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, errMissing) {
		return fmt.Errorf("swap: read %s: %w", f.store.path(f.owner), err)
	}
	clear(b[n:])
	return nil
}

func (f file) punch(pos position, size int64) error {
	h, err := f.open()
	if errors.Is(err, errMissing) {
		return nil
	}
	if err == nil {
		err = h.Punch(int64(pos)+page, size)
		h.done()
	}
	return f.writeError(err)
}
