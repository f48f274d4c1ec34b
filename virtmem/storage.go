package virtmem

import (
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/bytesize"
	"github.com/swapcache/swapcache/internal/lock"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/seam"
)

const (
	minSize = 1 << 20
	maxSize = 1 << 40 // what an index slot can address

	formatVersion = 1
)

// Offset is a position in a Storage, in bytes from its start.
type Offset = region.Offset

// Options says what to map.
type Options struct {
	Size      int64    // in bytes, 1 MiB or more; rounded down to whole pages
	Lock      LockMode // whether to keep the pages out of the system's swap
	HugePages bool     // try hugetlb pages, then transparent ones, then normal ones
	Seams     seam.Set // for this module's tests
}

// header is the start of the first page.
type header struct {
	magic          [8]byte
	version        uint32
	superblockSize uint32
	size           int64
	reserved       Offset // end of the reserved tables
	count          uint32 // of superblocks

	mu        lock.Mutex // guards the bitmap and the fields below
	free      atomic.Uint32
	highWater atomic.Uint32
	fence     Run
}

// Storage is one mapping. Its methods are safe for concurrent use, except Close.
type Storage struct {
	mem    region.Mem
	hdr    *header
	taken  []uint64 // a bit for each superblock
	base   Offset   // of superblock 0
	stride Offset   // the size of a superblock
	info   Info
	seams  seam.Set
}

// Open maps a Storage, after checking that the process's limits allow it.
func Open(opts Options) (*Storage, error) {
	if opts.Size < minSize || opts.Size > maxSize {
		return nil, fmt.Errorf("virtmem: Size is %s; it must be from %s to %s",
			bytesize.Format(opts.Size), bytesize.Format(minSize), bytesize.Format(int64(maxSize)))
	}
	if opts.Lock > LockStrict {
		return nil, fmt.Errorf("virtmem: Lock is %d; it must be LockBestEffort, LockOff or LockStrict", opts.Lock)
	}
	s := &Storage{seams: opts.Seams.Filled()}
	var err error
	if s.mem, s.info, err = obtain(s.seams.Memory, opts); err != nil {
		return nil, err
	}
	s.stride = superblockSize(s.info.Size)
	s.hdr = region.At[header](s.mem, 0)
	copy(s.hdr.magic[:], "SWPCRGN\n")
	s.hdr.version = formatVersion
	s.hdr.superblockSize = uint32(s.stride)
	s.hdr.size = s.info.Size
	s.hdr.reserved = Offset(region.SizeOf[header]())
	if s.taken, err = Reserve[uint64](s, len(s.mem)/int(s.stride)/64+1); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// superblockSize aims at 512 to 1,024 superblocks, so that the partly filled
// ones, of which each size class has some, stay a small share of the whole.
func superblockSize(total int64) Offset {
	size := Offset(1) << (bits.Len64(uint64(total/512)) - 1)
	size = min(max(size, 32<<10), 2<<20)
	return size + max(size/64, region.PageSize)
}

// Reserve sets aside a zeroed table of n values of T, which must hold no Go
// pointers, for the life of s. It shortens the row of superblocks, so it must
// come before the first is taken. A table of whole pages starts on a page.
func Reserve[T any](s *Storage, n int) ([]T, error) {
	if s.hdr.highWater.Load() > 0 {
		return nil, errors.New("virtmem: reserve: superblocks are already in use")
	}
	size, align := n*region.SizeOf[T](), Offset(2*region.LineSize)
	if size%region.PageSize == 0 {
		align = region.PageSize
	}
	start := region.RoundUp(s.hdr.reserved, align)
	base := region.RoundUp(start+Offset(size), region.PageSize)
	if n < 0 || !s.mem.Holds(base, int(s.stride)) {
		return nil, fmt.Errorf("virtmem: reserve %s: no room in %s", bytesize.Format(size), bytesize.Format(s.info.Size))
	}
	s.base, s.hdr.reserved = base, start+Offset(size)
	s.hdr.count = uint32((Offset(len(s.mem)) - base) / s.stride)
	s.hdr.free.Store(s.hdr.count)
	return region.Slice[T](s.mem, start, n), nil
}

// Bytes returns the whole mapping, which an Offset indexes.
func (s *Storage) Bytes() []byte { return s.mem }

// Info reports what the system gave.
func (s *Storage) Info() Info { return s.info }

// Seams returns the seams that s was opened with, for the layers above it.
func (s *Storage) Seams() seam.Set { return s.seams }

// Close unmaps the memory. Nothing may use s, or any part of it, during or after the call.
func (s *Storage) Close() error {
	mem := s.mem
	if mem == nil {
		return nil
	}
	s.mem = nil
	if err := s.seams.Memory.Unmap(mem); err != nil {
		return fmt.Errorf("virtmem: unmap: %w", err)
	}
	return nil
}
