package virtmem

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/shm"
)

const (
	magic = "SWPCRGN\n"

	maxLabel = 3072
)

// identity is the part of the header that never changes.
type identity struct {
	magic    [len(magic)]byte
	version  compat.Version // covers the layout of the whole region, the tables of the layers above included
	labelLen uint32
	size     int64
	id       uint64 // random
	boot     uint64 // of the machine, when a shared file was made
	inode    uint64 // of that file
	sum      uint64 // of all the other fields
	label    [maxLabel]byte
}

func newIdentity(version compat.Version, size int64, boot, inode uint64, label []byte) identity {
	id := identity{version: version, size: size, id: entropy.Uint64(), boot: boot, inode: inode}
	copy(id.magic[:], magic)
	id.labelLen = uint32(copy(id.label[:], label))
	id.sum = id.checksum()
	return id
}

func (id *identity) checksum() uint64 {
	var b []byte
	for _, field := range []uint64{uint64(id.labelLen), uint64(id.size), id.id, id.boot, id.inode} {
		b = binary.LittleEndian.AppendUint64(b, field)
	}
	return xxhash.Sum64(append(b, id.label[:]...))
}

var (
	errEmpty   = errors.New("it is empty")
	errDamaged = errors.New("its header is damaged")
)

// readHeader returns a copy of a file's header, if it is one that this release can read, and the file's size.
func readHeader(f *shm.File) (*header, int64, error) {
	page := make(region.Mem, region.PageSize)
	size, err := f.Size()
	if err == nil {
		err = f.ReadStart(page)
	}
	if err != nil {
		return nil, size, err
	}
	hdr, err := decodeHeader(page, size)
	return hdr, size, err
}

func decodeHeader(page region.Mem, size int64) (_ *header, err error) {
	switch hdr := region.At[header](page, 0); {
	case size == 0:
		err = errEmpty
	case string(hdr.magic[:]) != magic:
		err = errors.New("it is not a swapcache store")
	case hdr.version > compat.Current:
		err = fmt.Errorf("it has format %d, and this release knows up to %d; upgrade swapcache", hdr.version, compat.Current)
	case size < region.PageSize:
		err = fmt.Errorf("it has been truncated to %d B, so %w", size, errDamaged)
	case hdr.version == 0 || hdr.sum != hdr.checksum() || hdr.labelLen > maxLabel || hdr.size < minSize || hdr.size > maxSize:
		err = errDamaged
	default:
		return hdr, nil
	}
	return nil, err
}

// ID returns a random number that the Storage got when it was made.
func (s *Storage) ID() uint64 { return s.hdr.id }

// Label returns what the maker of a shared file left in its header.
func (s *Storage) Label() []byte { return s.hdr.label[:s.hdr.labelLen] }

// FormatVersion returns the version of the region's layout. It is older than this release's if a shared file is.
func (s *Storage) FormatVersion() int { return int(s.hdr.version) }
