package swap

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"github.com/swapcache/swapcache/internal/vfs"
)

// A file's first page holds the magic, then the version and the owner as
// little-endian uint32s, then the segment size as a uint64.
const (
	magic         = "SWPCSWP\n"
	formatVersion = 1
	namePattern   = "swapcache-%04d.swap"
)

// File is one owner's file.
type File struct {
	store *Store
	owner Owner
	path  string
	fd    vfs.File
	align atomic.Int64 // of reads; 1 once the file is buffered
}

// Create makes owner's file, which the Store closes.
func (s *Store) Create(owner Owner) (*File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if owner >= MaxOwners {
		return nil, fmt.Errorf("swap: owner %d: the highest is %d", owner, MaxOwners-1)
	}
	// Each file costs a header page, and about as much again in the file system's tables.
	// It also keeps a segment open, and those must stay a small share.
	if int64(len(s.files)+2)*2*page > s.overhead() || len(s.files) >= len(s.segments)/4 {
		return nil, fmt.Errorf("%w for more than %d files", ErrNoRoom, len(s.files))
	}
	f := &File{store: s, owner: owner, path: filepath.Join(s.opts.Dir, fmt.Sprintf(namePattern, owner))}
	var err error
	if f.fd, err = s.fs.Create(f.path); err != nil {
		return nil, fmt.Errorf("swap: %w", err)
	}
	if err := f.start(); err != nil {
		return nil, errors.Join(err, f.remove())
	}
	s.files[owner] = f
	return f, nil
}

func (s *Store) file(owner Owner) *File {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.files[owner]
}

// start chooses between direct and buffered I/O, and writes the header.
func (f *File) start() error {
	if !f.store.opts.Buffered {
		if align, err := f.fd.Direct(); err == nil && align <= page {
			f.align.Store(int64(align))
		}
	}
	if !f.direct() {
		if err := f.useBuffered(); err != nil {
			return fmt.Errorf("swap: open %s: %w", f.path, err)
		}
	}
	buf := f.store.buffers.get(page)
	defer f.store.buffers.put(buf)
	clear(buf.bytes)
	b := buf.bytes[:copy(buf.bytes, magic)]
	b = binary.LittleEndian.AppendUint32(b, formatVersion)
	b = binary.LittleEndian.AppendUint32(b, uint32(f.owner))
	b = binary.LittleEndian.AppendUint64(b, uint64(f.store.segmentSize()))
	return f.write(b[:page], -page)
}

func (f *File) direct() bool { return f.align.Load() > 1 }

func (f *File) useBuffered() error {
	err := f.fd.Buffered()
	if err == nil {
		f.align.Store(1)
	}
	return err
}

// fellBack turns to buffered I/O if err is a refusal of direct I/O, which some file systems make only on use.
func (f *File) fellBack(err error) bool {
	return !f.store.opts.Buffered && errors.Is(err, syscall.EINVAL) && f.useBuffered() == nil
}

func (f *File) write(b []byte, pos position) error {
	n, err := f.fd.WriteAt(b, int64(pos)+page)
	if err != nil && f.fellBack(err) {
		n, err = f.fd.WriteAt(b, int64(pos)+page)
	}
	f.store.hdr.bytesWritten.Add(int64(n))
	if err != nil {
		f.store.hdr.writeErrors.Add(1)
		return fmt.Errorf("swap: write %s: %w", f.path, err)
	}
	return nil
}

// read fills b. What lies past the end of the file reads as zeros, which no checksum accepts.
func (f *File) read(b []byte, pos position) error {
	n, err := f.fd.ReadAt(b, int64(pos)+page)
	if err != nil && f.fellBack(err) {
		n, err = f.fd.ReadAt(b, int64(pos)+page)
	}
	f.store.hdr.bytesRead.Add(int64(n))
	if err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("swap: read %s: %w", f.path, err)
	}
	clear(b[n:])
	return nil
}

func (f *File) punch(pos position, size int64) error {
	if err := f.fd.Punch(int64(pos)+page, size); err != nil {
		f.store.hdr.writeErrors.Add(1)
		return fmt.Errorf("swap: free space in %s: %w", f.path, err)
	}
	return nil
}

func (f *File) remove() error {
	err := f.store.fs.Remove(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return errors.Join(err, f.fd.Close())
}

// removeStaleFiles removes the files of a store that was never closed.
func (s *Store) removeStaleFiles() error {
	names, err := s.fs.List(s.opts.Dir)
	if err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	for _, name := range names {
		var owner Owner
		if _, err := fmt.Sscanf(name, namePattern, &owner); err != nil || name != fmt.Sprintf(namePattern, owner) {
			continue
		}
		path := filepath.Join(s.opts.Dir, name)
		if err := s.checkOurs(path); err != nil {
			return fmt.Errorf("swap: %s is in the way: %w", path, err)
		}
		if err := s.fs.Remove(path); err != nil {
			return fmt.Errorf("swap: %w", err)
		}
	}
	return nil
}

func (s *Store) checkOurs(path string) error {
	fd, err := s.fs.Open(path)
	if err != nil {
		return err
	}
	defer fd.Close()
	var start [len(magic) + 4]byte
	if _, err := fd.ReadAt(start[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	version := binary.LittleEndian.Uint32(start[len(magic):])
	switch {
	case start == [len(start)]byte{}: // the header never reached the disk
		return nil
	case !bytes.HasPrefix(start[:], []byte(magic)):
		return errors.New("it is not a swap file")
	case version > formatVersion:
		return fmt.Errorf("it has format %d, and this release knows up to %d", version, formatVersion)
	}
	return nil
}
