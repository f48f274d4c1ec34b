package virtmem

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/shm"
)

const (
	minSize = 1 << 20
	maxSize = 1 << 40 // what an index slot can address
)

// MaxGrowth is the most that MaxSize may be, as a multiple of Size. The superblock size is fixed at Open, and past
// this ratio one that suits MaxSize would leave too few superblocks at Size.
const MaxGrowth = 64

// Offset is a position in a Storage, in bytes from its start.
type Offset = region.Offset

// Options says what to map.
type Options struct {
	Size    int64       // in bytes, 1 MiB or more; rounded down to whole pages
	MaxSize int64       // that SetSize may be given, which takes address space alone; 0 means Size. Not for a shared file
	Lock    LockMode    // whether to keep the pages out of the system's swap
	Pages   Pages       // "" means normal ones
	Fine    bool        // keep superblocks to 128 KiB or so in a large Storage too, for less waste and more bookkeeping
	Shared  shm.Options // for this module's layers: a file to map, which they then Join
	Seams   seam.Set    // for this module's tests
}

// header is the first page.
type header struct {
	identity
	ready    atomic.Bool // a shared file is whole, and others may join it
	reserved Offset      // end of the reserved tables, once it is ready
	clock    clock.State

	mu        lock.Mutex // guards the bitmap and the fields below
	free      atomic.Uint32
	highWater atomic.Uint32
	fence     Run // which Take must leave alone; see Fence
	retained  retainedHeader
}

// Storage is one mapping. Its methods are safe for concurrent use, except Close.
type Storage struct {
	mem        region.Mem
	hdr        *header
	taken      []uint64      // a bit for each superblock
	reserved   Offset        // end of the reserved tables
	base       Offset        // of superblock 0
	stride     Offset        // the size of a superblock
	perByte    uint64        // 2^64 ÷ stride, rounded up, which spares Find a division
	count      atomic.Uint32 // of superblocks within the size
	size       atomic.Int64
	info       Info // as of Open
	commitment commitment
	seams      seam.Set
	clock      *clock.Steady
	anchor     *Anchor // nil until one is asked for

	file       *shm.File    // nil if it is private
	peers      *peers.Group // likewise
	fresh      bool         // this process made it
	joined     bool
	remade     bool     // its file was from before the machine last started
	fileSystem string   // the kind that the file is on
	watcher    *watcher // nil until Watch

	fine     bool
	retained retainedSet
	prefault prefaultState
}

// Open maps a Storage, after checking that the process's limits allow it.
func Open(opts Options) (*Storage, error) {
	if (opts.Size < minSize || opts.Size > maxSize) && !opts.Shared.MustExist {
		return nil, fmt.Errorf("virtmem: Size is %s; it must be from %s to %s",
			bytesize.Format(opts.Size), bytesize.Format(minSize), bytesize.Format(int64(maxSize)))
	}
	if opts.MaxSize != 0 && (opts.MaxSize < opts.Size || opts.MaxSize > min(maxSize, MaxGrowth*opts.Size) || opts.Shared.Path != "") {
		return nil, fmt.Errorf("virtmem: MaxSize is %s; it must be from Size to %s, and is not for a shared file",
			bytesize.Format(opts.MaxSize), bytesize.Format(min(maxSize, MaxGrowth*opts.Size)))
	}
	if opts.Lock > LockStrict {
		return nil, fmt.Errorf("virtmem: Lock is %d; it must be LockBestEffort, LockOff or LockStrict", opts.Lock)
	}
	if !slices.Contains([]Pages{"", NormalPages, TransparentPages, HugeTLBPages}, opts.Pages) {
		return nil, fmt.Errorf("virtmem: Pages is %q; it must be NormalPages, TransparentPages or HugeTLBPages", opts.Pages)
	}
	s := &Storage{seams: opts.Seams.Filled(), fine: opts.Fine}
	open := s.openPrivate
	if opts.Shared.Path != "" {
		open = s.openShared
	}
	if err := open(opts); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Storage) openPrivate(opts Options) (err error) {
	s.fresh = true
	s.mem, s.info, err = mapPrivateRegion(s.seams.Memory, opts)
	if err != nil {
		return err
	}
	region.At[header](s.mem, 0).identity = newIdentity(compat.Current, int64(len(s.mem)), 0, 0, nil)
	s.commitment.lock, s.commitment.huge = opts.Lock, opts.Pages.huge()
	return s.layOut(s.info.Size)
}

// layOut chooses the superblock size, and reserves the package's own two bitmaps after the header.
func (s *Storage) layOut(size int64) error {
	s.size.Store(size)
	s.commitment.committed, s.commitment.writable = size, size
	s.commitment.locked.Store(s.info.Locked)
	s.hdr = region.At[header](s.mem, 0)
	s.stride = superblockSize(max(size, int64(len(s.mem))/16), s.fine)
	s.perByte = math.MaxUint64/uint64(s.stride) + 1
	s.reserved = region.PageSize
	s.clock = clock.NewSteady(s.seams.Clock, &s.hdr.clock)
	words := len(s.mem)/int(s.stride)/64 + 1
	bitmaps, err := Reserve[uint64](s, 2*words)
	if err == nil {
		s.taken, s.retained = bitmaps[:words], retainedSet{&s.hdr.retained, bitmaps[words:]}
	}
	return err
}

// superblockSize aims at 512 to 1,024 superblocks, and twice that from 256 MiB up, so that the partly filled
// ones, of which each size class has some, stay a small share of the whole.
func superblockSize(total int64, fine bool) Offset {
	size := Offset(1) << (bits.Len64(uint64(total/512)) - 1)
	if fine {
		size = min(size, max(128<<10, size/128))
	} else if size > 256<<10 {
		size /= 2
	}
	size = min(max(size, 32<<10), 2<<20)
	return size + max(size/64, region.PageSize)
}

// Reserve sets aside a zeroed table of n values of T, which must hold no Go
// pointers, for the life of s. It shortens the row of superblocks, so it must
// come before the first is taken. A table of whole pages starts on a page.
// In a shared file that is not Fresh, the same calls find the same tables again.
func Reserve[T any](s *Storage, n int) ([]T, error) {
	if s.joined || s.fresh && s.hdr.highWater.Load() > 0 {
		return nil, errors.New("virtmem: reserve: superblocks are already in use")
	}
	size, align := n*region.SizeOf[T](), Offset(2*region.LineSize)
	if size%region.PageSize == 0 {
		align = region.PageSize
	}
	start := region.RoundUp(s.reserved, align)
	base := region.RoundUp(start+Offset(size), region.PageSize)
	if n < 0 || int64(base+s.stride) > s.size.Load() {
		return nil, fmt.Errorf("virtmem: reserve %s: no room in %s", bytesize.Format(size), bytesize.Format(s.size.Load()))
	}
	s.base, s.reserved = base, start+Offset(size)
	s.count.Store(uint32(s.LenAt(s.size.Load())))
	if s.fresh {
		s.hdr.free.Store(s.count.Load())
	}
	return region.Slice[T](s.mem, start, n), nil
}

// Bytes returns the whole mapping, which an Offset indexes. What lies beyond the size may only be read.
func (s *Storage) Bytes() []byte { return s.mem }

// Info reports what the system gave.
func (s *Storage) Info() Info {
	size := s.size.Load()
	return Info{Size: size, Locked: min(s.commitment.locked.Load(), size), Pages: s.info.Pages}
}

// Seams returns the seams that s was opened with, for the layers above it.
func (s *Storage) Seams() seam.Set { return s.seams }

// Clock returns the clock that entries expire by, for the layers above.
func (s *Storage) Clock() *clock.Steady { return s.clock }

// Anchor keeps a Storage's addresses safe to touch for as long as it is reachable. After Close they read as zeros.
type Anchor struct{ _ *byte }

// Anchor returns the Storage's Anchor. It is not safe for concurrent use.
func (s *Storage) Anchor() *Anchor {
	if s.anchor == nil {
		s.anchor = new(Anchor)
	}
	return s.anchor
}

// Close unmaps the memory. Nothing may use s, or any part of it, during or after the call.
// A shared file stays, unless it was never joined by anyone.
func (s *Storage) Close() error {
	s.watcher.stop()
	s.peers.Leave()
	err := errors.Join(s.unmap(), s.closeFile())
	s.mem, s.peers, s.file, s.anchor = nil, nil, nil, nil
	return err
}

func (s *Storage) unmap() (err error) {
	switch calls := s.seams.Memory; {
	case s.mem == nil:
	case s.anchor == nil:
		err = calls.Unmap(s.mem)
	default:
		err = calls.Blank(s.mem[:s.commitment.writable])
		runtime.AddCleanup(s.anchor, func(mem region.Mem) { _ = calls.Unmap(mem) }, s.mem) // there is no caller to report an error to
	}
	if err != nil {
		return fmt.Errorf("virtmem: unmap: %w", err)
	}
	return nil
}
