package swap

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/bytesize"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/vfs"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	// MinSize is the smallest Options.Size.
	MinSize = 1 << 20
	// MaxOwners bounds an Owner.
	MaxOwners = 1024
)

// ErrNoRoom says that records do not fit, even with all others evicted.
var ErrNoRoom = errors.New("swap: no room on disk")

// Owner numbers whoever has a file, from zero.
type Owner uint16

// Options says where to swap to.
type Options struct {
	Dir      string // created if missing
	Size     int64  // cap on all the files together, in bytes
	Buffered bool   // go through the page cache even where direct I/O works
}

// Stats counts a Store's space, and its traffic since Open.
type Stats struct {
	Used, Live   int64 // bytes of segments ever opened, and of records still wanted
	Buffers      int64 // bytes of memory
	Direct       bool  // no file goes through the page cache
	BytesWritten int64 // compaction and padding included
	BytesRead    int64 // compaction and alignment included
	BytesMoved   int64 // by compaction
	ReadErrors   int64 // damaged records included
	WriteErrors  int64
}

// header is the store's state in the region, beside the segment table.
type header struct {
	gen        atomic.Uint64 // the latest generation
	free, used atomic.Int64  // segments
	expiry     clock.Alarm   // no later than any segment's
	cramped    atomic.Bool

	bytesWritten, bytesMoved atomic.Int64
	readErrors, writeErrors  atomic.Int64
	_                        [region.LineSize]byte
	bytesRead                atomic.Int64
}

// Store is a swap directory.
type Store struct {
	opts     Options
	fs       vfs.FS
	now      clock.Clock
	keeper   Keeper
	dirLock  io.Closer
	memory   int64 // the size of the Storage
	shift    int
	hdr      *header
	segments []segment
	tails    []segmentID // by owner: 1 + its open segment, or 0
	buffers  *bufferPool

	// The writer's own.
	log      appender
	scanner  window
	moves    []move
	forecast clock.Forecast

	mu    sync.Mutex // guards files
	files map[Owner]*File
}

// Open takes a directory for itself, and reserves its tables and buffers in storage.
// It removes the swap files that an earlier store left there, and touches no others.
func Open(storage *virtmem.Storage, opts Options, keeper Keeper) (*Store, error) {
	if opts.Size < MinSize || opts.Size > MaxSize {
		return nil, fmt.Errorf("swap: Size is %s; it must be from %s to %s",
			bytesize.Format(opts.Size), bytesize.Format(MinSize), bytesize.Format(int64(MaxSize)))
	}
	memory := storage.Info().Size
	s := &Store{
		opts: opts, fs: storage.Seams().FS, now: storage.Seams().Clock, keeper: keeper, memory: memory,
		shift: segmentShift(opts.Size, memory), moves: make([]move, 0, 2048), files: map[Owner]*File{},
	}
	if err := s.reserve(storage); err != nil {
		return nil, err
	}
	s.hdr.gen.Store(rand.Uint64() >> 1)
	s.hdr.free.Store(int64(len(s.segments)))

	var err error
	if s.dirLock, err = s.fs.LockDir(opts.Dir); err != nil {
		return nil, fmt.Errorf("swap: %w", err)
	}
	if err := s.removeStaleFiles(); err != nil {
		return nil, errors.Join(err, s.dirLock.Close())
	}
	return s, nil
}

// overhead is the part of the cap that is kept for file headers and the file system's own blocks.
func (s *Store) overhead() int64 { return region.RoundUp(s.opts.Size/256+32<<10, page) }

func (s *Store) reserve(storage *virtmem.Storage) error {
	share := func(divisor, least, most int64) int {
		return int(region.RoundUp(min(max(s.memory/divisor, least), most), page))
	}
	var errs [6]error
	var hdr []header
	hdr, errs[0] = virtmem.Reserve[header](storage, 1)
	s.segments, errs[1] = virtmem.Reserve[segment](storage, int((s.opts.Size-s.overhead())>>s.shift))
	s.tails, errs[2] = virtmem.Reserve[segmentID](storage, MaxOwners)
	s.log.buf, errs[3] = virtmem.Reserve[byte](storage, share(128, 64<<10, 1<<20))
	s.scanner.buf, errs[4] = virtmem.Reserve[byte](storage, share(256, frameSize+MaxHead+2*page, 1<<20))
	s.buffers, errs[5] = newBufferPool(storage, share(128, maxBuffer, 32<<20))
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	s.hdr = &hdr[0]
	return nil
}

// BatchSize returns how many bytes are best given to one Write.
func (s *Store) BatchSize() int { return int(min(int64(len(s.log.buf)), s.opts.Size/32)) }

// Stats returns the present figures.
func (s *Store) Stats() Stats {
	stats := Stats{
		Used:         s.hdr.used.Load() << s.shift,
		Live:         s.live(),
		Buffers:      int64(len(s.log.buf) + len(s.scanner.buf) + len(s.buffers.mem)),
		Direct:       !s.opts.Buffered,
		BytesWritten: s.hdr.bytesWritten.Load(),
		BytesRead:    s.hdr.bytesRead.Load(),
		BytesMoved:   s.hdr.bytesMoved.Load(),
		ReadErrors:   s.hdr.readErrors.Load(),
		WriteErrors:  s.hdr.writeErrors.Load(),
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files {
		stats.Direct = stats.Direct && f.direct()
	}
	return stats
}

// Close removes the files and gives the directory up. Nothing may be using the store.
func (s *Store) Close() error {
	var errs []error
	for _, f := range s.files {
		errs = append(errs, f.remove())
	}
	if err := errors.Join(append(errs, s.dirLock.Close())...); err != nil {
		return fmt.Errorf("swap: close: %w", err)
	}
	return nil
}
