package swap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/swapcache/swapcache/internal/vfs"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	magic         = "SWPCSWP\n"
	formatVersion = 1
	namePattern   = "swapcache-%04d.swap"
	// claimName is a file of a header alone, which keeps a directory a shared store's even while it has no others.
	claimName = "swapcache.claim"
)

// fileHeader starts a file's first page, little-endian. The path of the store's shared file follows it.
type fileHeader struct {
	Magic       [len(magic)]byte
	Version     uint32
	Owner       uint32
	SegmentSize int64
	Store       uint64 // the Storage's ID
	PathLen     uint16 // 0 for a private store
}

var errForeign = errors.New("it is not a swap file")

// readHeader returns the zero header for a file whose header never reached the disk.
func readHeader(f vfs.File) (h fileHeader, shared string, err error) {
	var b [page]byte
	if _, err := f.ReadAt(b[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return h, "", err
	}
	n, err := binary.Decode(b[:], binary.LittleEndian, &h)
	switch {
	case err != nil, h == fileHeader{}:
		return h, "", err
	case string(h.Magic[:]) != magic:
		return h, "", errForeign
	case h.Version > formatVersion:
		return h, "", fmt.Errorf("%w that this release can read: it has format %d, and the newest known is %d", errForeign, h.Version, formatVersion)
	}
	return h, string(b[n:min(n+int(h.PathLen), page)]), nil
}

// putHeader fills a page with the header of one of the store's files.
func (s *Store) putHeader(b []byte, owner Owner) error {
	hdr := fileHeader{Version: formatVersion, Owner: uint32(owner), SegmentSize: s.segmentSize(), Store: s.id, PathLen: uint16(len(s.shared))}
	copy(hdr.Magic[:], magic)
	clear(b)
	n, err := binary.Encode(b, binary.LittleEndian, hdr)
	copy(b[n:], s.shared)
	return err
}

// claimDir makes the claim file, unless the store has it already.
func (s *Store) claimDir() error {
	path := filepath.Join(s.opts.Dir, claimName)
	f, err := s.fs.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		f, err = s.fs.Create(path, s.opts.Mode)
	}
	if err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	defer f.Close()
	switch h, shared, err := readHeader(f); {
	case err != nil:
		return fmt.Errorf("swap: %s is in the way: %w", path, err)
	case h.Store == s.id:
		return nil
	case h != fileHeader{}:
		return fmt.Errorf("swap: %s has gone to the shared store %s; remove one of the two", s.opts.Dir, shared)
	}
	b := make([]byte, page)
	if err = s.putHeader(b, anyOwner); err == nil {
		_, err = f.WriteAt(b, 0)
	}
	if err != nil {
		return fmt.Errorf("swap: write %s: %w", path, err)
	}
	return nil
}

func (s *Store) path(owner Owner) string {
	return filepath.Join(s.opts.Dir, fmt.Sprintf(namePattern, owner))
}

// swapFiles returns the paths in dir that are named like swap files.
func swapFiles(fsys vfs.FS, dir string) (paths []string, err error) {
	names, err := fsys.List(dir)
	for _, name := range names {
		var owner Owner
		if _, err := fmt.Sscanf(name, namePattern, &owner); err == nil && name == fmt.Sprintf(namePattern, owner) || name == claimName {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths, err
}

// removeFile removes a file if it is the given store's, or nobody's yet.
func removeFile(fsys vfs.FS, path string, store uint64) error {
	f, err := fsys.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	h, _, err := readHeader(f)
	if errors.Is(err, errForeign) || err == nil && h.Store != store && h != (fileHeader{}) {
		return nil
	} else if err != nil {
		return &fs.PathError{Op: "read", Path: path, Err: err}
	}
	// Other processes may have it open, which would keep its blocks.
	if err := f.Truncate(0); err != nil {
		return &fs.PathError{Op: "truncate", Path: path, Err: err}
	}
	return fsys.Remove(path)
}

// RemoveFiles removes the files that the Storage with the given ID has in dir.
func RemoveFiles(dir string, id uint64) error {
	paths, err := swapFiles(vfs.System{}, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, path := range paths {
		err = errors.Join(err, removeFile(vfs.System{}, path, id))
	}
	return err
}

// removeStaleFiles removes the files of stores that are gone. If any other is in the way it removes none.
func (s *Store) removeStaleFiles() error {
	paths, err := swapFiles(s.fs, s.opts.Dir)
	if err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	for _, path := range paths {
		if err := s.checkStale(path); err != nil {
			return fmt.Errorf("swap: %s is in the way: %w", path, err)
		}
	}
	for _, path := range paths {
		if err := s.fs.Remove(path); err != nil {
			return fmt.Errorf("swap: %w", err)
		}
	}
	return nil
}

func (s *Store) checkStale(path string) error {
	f, err := s.fs.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	h, shared, err := readHeader(f)
	if err == nil && shared != "" && virtmem.Holds(shared, h.Store) {
		return fmt.Errorf("it belongs to the shared store %s; remove that, or use another directory", shared)
	}
	return err
}
