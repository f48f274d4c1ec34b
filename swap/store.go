package swap

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/bytesize"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/vfs"
	"github.com/swapcache/swapcache/virtmem"
)

// MinSize is the smallest Options.Size.
const MinSize = 1 << 20

// ErrNoRoom says that records do not fit, even with all others evicted that may be.
var ErrNoRoom = errors.New("swap: no room on disk")

// Options says where to swap to. All that share a Storage must give the same.
type Options struct {
	Dir      string      // created if missing
	Size     int64       // cap on all the files together, in bytes
	Buffered bool        // go through the page cache even where direct I/O works
	Owners   int         // how many there can be, up to MaxOwners; 0 means one
	Mode     fs.FileMode // of the files; 0 means 0600
}

// Stats counts a Store's space, and its traffic since it was made.
type Stats struct {
	Used, Live   int64 // bytes of blocks in the files, and of records still wanted
	Buffers      int64 // bytes of memory
	Direct       bool  // no file goes through the page cache
	BytesWritten int64 // compaction and padding included
	BytesRead    int64 // compaction and alignment included
	BytesMoved   int64 // by compaction
	ReadErrors   int64 // damaged records included
	WriteErrors  int64
}

// header is the store's state in the region, beside its tables. The writer alone touches the plain fields.
type header struct {
	gen      atomic.Uint64 // the latest generation
	opened   atomic.Uint32 // segments that were ever opened, which are the lowest
	sweeping segmentID     // 1 + the segment whose alarm is cleared for a sweep, or 0
	files    atomic.Int64
	blocks   atomic.Int64 // bytes that the files have for segments
	claimed  int64        // see recount
	busy     int64        // segments that are not free; likewise
	expiry   clock.Alarm  // no later than any segment's

	bytesWritten, bytesMoved atomic.Int64
	readErrors, writeErrors  atomic.Int64
	_                        [region.LineSize]byte
	align                    atomic.Int64 // of I/O; 0 before the first file
	cramped                  atomic.Bool
	_                        [region.LineSize]byte
	bytesRead                atomic.Int64
}

// Store is a swap directory.
type Store struct {
	opts    Options
	fs      vfs.FS
	now     clock.Clock
	keeper  Keeper
	peers   *peers.Group
	dirLock vfs.DirLock
	handles handles

	id     uint64 // the Storage's
	shared string // its path
	memory int64  // its size

	shift    int
	capacity int64 // whole segments
	hdr      *header
	segments []segment
	accounts []account
	buffers  *bufferPool

	// The writer's own.
	log        appender
	scanBuffer []byte
	scanner    window
	scanError  error // the last I/O error that a scan passed over
	scanned    int64 // the offset at which the last one stopped
	moves      []move
	forecast   clock.Forecast
}

// Open reserves its tables and buffers in storage, and takes a directory for all that share it.
// For a fresh Storage it removes the swap files of stores that are gone, and touches no others.
func Open(storage *virtmem.Storage, opts Options, keeper Keeper) (*Store, error) {
	if opts.Size < MinSize || opts.Size > MaxSize {
		return nil, fmt.Errorf("swap: Size is %s; it must be from %s to %s",
			bytesize.Format(opts.Size), bytesize.Format(MinSize), bytesize.Format(int64(MaxSize)))
	}
	if opts.Owners < 0 || opts.Owners > MaxOwners {
		return nil, fmt.Errorf("swap: Owners is %d; it must be from 0 to %d", opts.Owners, MaxOwners)
	}
	opts.Owners, opts.Mode = max(opts.Owners, 1), cmp.Or(opts.Mode, 0o600)
	memory := storage.Info().Size
	s := &Store{
		opts: opts, fs: storage.Seams().FS, now: storage.Seams().Clock, keeper: keeper, peers: storage.Peers(),
		id: storage.ID(), shared: storage.Path(), memory: memory,
		shift: segmentShift(opts.Size, memory), moves: make([]move, 0, MaxMoves-1),
	}
	s.handles.byOwner = make([]atomic.Pointer[handle], opts.Owners)
	if err := s.reserve(storage); err != nil {
		return nil, err
	}
	var err error
	if s.dirLock, err = s.fs.LockDir(opts.Dir, opts.Mode, !storage.Fresh()); err != nil {
		return nil, fmt.Errorf("swap: %w", err)
	}
	if storage.Fresh() {
		err = s.setUp()
	}
	if err == nil && s.shared != "" {
		err = s.claimDir()
	}
	if err != nil {
		return nil, errors.Join(err, s.dirLock.Close())
	}
	return s, nil
}

func (s *Store) setUp() error {
	s.hdr.gen.Store(rand.Uint64() >> 1)
	if s.opts.Buffered {
		s.hdr.align.Store(buffered)
	}
	if err := s.removeStaleFiles(); err != nil || s.shared == "" {
		return err
	}
	if err := s.dirLock.Share(); err != nil {
		return fmt.Errorf("swap: lock %s: %w", s.opts.Dir, err)
	}
	return nil
}

// overhead is the part of the cap that is kept for the first few file headers and the file system's own blocks.
func (s *Store) overhead() int64 { return region.RoundUp(s.opts.Size/256+32<<10, page) }

func (s *Store) reserve(storage *virtmem.Storage) error {
	share := func(divisor, least, most int64) int {
		return int(region.RoundUp(min(max(s.memory/divisor, least), most), page))
	}
	// Beside the full segments, each owner may have one that is open, and one whose start is cut off.
	partial := 2*int64(s.opts.Owners) + 2
	whole := min((s.opts.Size-s.overhead())>>s.shift, positions>>s.shift-partial)
	s.capacity = whole << s.shift
	var errs [6]error
	var hdr []header
	hdr, errs[0] = virtmem.Reserve[header](storage, 1)
	s.segments, errs[1] = virtmem.Reserve[segment](storage, int(whole+partial))
	s.accounts, errs[2] = virtmem.Reserve[account](storage, s.opts.Owners)
	s.log.buf, errs[3] = virtmem.Reserve[byte](storage, share(128, 64<<10, 1<<20))
	s.scanBuffer, errs[4] = virtmem.Reserve[byte](storage, share(256, frameSize+MaxHead+2*page, 1<<20))
	s.buffers, errs[5] = newBufferPool(storage, share(128, maxBuffer, 32<<20))
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	s.hdr = &hdr[0]
	return nil
}

// BatchSize returns how many bytes are best given to one Write.
func (s *Store) BatchSize() int { return int(min(int64(len(s.log.buf)), s.opts.Size/32)) }

// BatchSizeOf is BatchSize for one owner, whose quota may call for less.
func (s *Store) BatchSizeOf(owner Owner) int {
	if quota := s.accounts[owner].terms.Quota; quota > 0 {
		return int(min(int64(s.BatchSize()), quota/32))
	}
	return s.BatchSize()
}

// Stats returns the present figures.
func (s *Store) Stats() Stats {
	return Stats{
		Used:         s.hdr.blocks.Load(),
		Live:         s.live(),
		Buffers:      int64(len(s.log.buf) + len(s.scanBuffer) + len(s.buffers.mem)),
		Direct:       s.hdr.align.Load() != buffered,
		BytesWritten: s.hdr.bytesWritten.Load(),
		BytesRead:    s.hdr.bytesRead.Load(),
		BytesMoved:   s.hdr.bytesMoved.Load(),
		ReadErrors:   s.hdr.readErrors.Load(),
		WriteErrors:  s.hdr.writeErrors.Load(),
	}
}

// Close gives the directory up, and removes the files unless the Storage is shared. Nothing here may be using the store.
func (s *Store) Close() error {
	var errs []error
	for owner := range Owner(len(s.accounts)) {
		s.handles.forget(owner)
		if s.shared == "" && s.accounts[owner].life.Load() != 0 {
			// The directory is this store's alone, so a failing disk need not be asked whose the file is.
			if err := s.fs.Remove(s.path(owner)); !errors.Is(err, fs.ErrNotExist) {
				errs = append(errs, err)
			}
		}
	}
	if err := errors.Join(append(errs, s.dirLock.Close())...); err != nil {
		return fmt.Errorf("swap: close: %w", err)
	}
	return nil
}
