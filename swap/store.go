package swap

import (
	"errors"
	"fmt"
	"math/bits"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/faultlog"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
)

// Store is a swap directory.
type Store struct {
	env      *environment
	table    segmentTable
	dir      directory
	files    swapFiles
	space    diskSpace
	bitmap   liveBitmap
	buffers  *bufferPool
	writers  writers
	verifier verifier
	upkeep   upkeep
	plan     *plan // from Open until Restore

	unreadable map[segmentID]time.Time // when compaction last failed to read each; guarded by the table lock
	surveys    surveys

	compression *compressionTotals // nil unless it compresses

	durable   *durableState // nil unless it is
	syncMarks []syncMark    // what this process's last sync covered, until that is in the table
}

// environment is what all the parts of a Store have from outside. It does not change once Open has returned.
type environment struct {
	opts   Options
	layout layout
	state  *state

	system   vfs.FS
	watchdog *stall.Watchdog
	vm       vm.Calls
	clock    *clock.Steady
	now      clock.Clock
	peers    *peers.Group
	faults   *faultlog.Log

	version    compat.Version // of the region, and so of the files that are written
	regionID   uint64
	smallTable int    // see seam.Set
	sharedPath string // of the region's file, or "" if it is private
	memory     int64  // the region's size
	boot       uint64 // the machine's boot ID
}

// path returns the path of a file in the directory. Calls take names, so paths are mostly for messages.
func (e *environment) path(name string) string { return filepath.Join(e.opts.Dir, name) }

// runningTrust returns what the manifest says while the store is in use. Unless it is durable, a shared store
// keeps no live bitmap while it runs, since its region survives a kill.
func (e *environment) runningTrust() format.Trust {
	switch {
	case !e.opts.Persist:
		return format.Scratch
	case e.opts.Durable:
		return format.Durable
	case e.sharedPath != "":
		return format.Unmarked
	}
	return format.WhileMounted
}

// keepsBitmap reports whether the live bitmap is kept up to date while the store is in use.
func (e *environment) keepsBitmap() bool {
	return e.runningTrust() == format.WhileMounted || e.opts.Durable
}

// recoveryTrust returns what the manifest says during a recovery, when every store keeps the live bitmap.
func (e *environment) recoveryTrust() format.Trust {
	if e.opts.Durable {
		return format.Durable
	}
	return format.WhileMounted
}

// state is the store's own part of the region, beside its tables. The table lock guards the fields that are not atomic.
type state struct {
	layout        layout
	generation    atomic.Uint64 // the latest that has been given out
	opened        atomic.Uint32 // how many segments have ever been opened. They are the lowest
	sweeping      segmentID     // 1 + the segment whose alarm is cleared for a sweep, or 0
	files         atomic.Int64  // swap files
	allocated     atomic.Int64  // bytes that the files have allocated for segments
	used          int64         // see segmentTable.recount
	segmentsInUse int64         // likewise
	expiry        clock.Alarm   // no later than any segment's

	budgetFullAt clock.Time // see BudgetLevel
	bytesCharged int64      // to that budget

	hasEvicted bool // the disk has been full
	sealed     bool // the manifest may say that it is
	sealSynced bool // it does, on the device

	extraShare uint32 // what probation has beyond minShare

	bytesWritten, bytesMoved atomic.Int64
	readErrors, writeErrors  atomic.Int64

	// Every read looks at these, so they have a cache line that is seldom written.
	_             [region.LineSize]byte
	alignment     atomic.Int64 // 0 until a file is opened, 1 for buffered I/O, and otherwise direct I/O's
	cramped       atomic.Bool  // see Store.Cramped
	bitmapCurrent atomic.Bool  // a shared store's live bitmap is right as it stands, so Seal need not rebuild it
	overdue       atomic.Int32 // the Watchdog's
	censusesLeft  atomic.Int32 // see census.go
	_             [region.LineSize - 4]byte

	bytesRead atomic.Int64
}

// ID returns a random number that stays the same for as long as any record does.
func (s *Store) ID() uint64 { return s.env.layout.id }

// Owners returns how many there can be. That is more than Options.Owners if more were saved.
func (s *Store) Owners() int { return s.env.layout.owners }

// PositionBits returns how many of a Loc's bits for the position are ever used. The rest of those are zero.
func (s *Store) PositionBits() int {
	return bits.Len64(uint64(s.table.start(segmentID(len(s.table.segments))))/8 - 1)
}

// Direct reports whether reads bypass the page cache.
func (s *Store) Direct() bool { return s.files.direct() }

// Stalled reports whether a call on the disk is overdue.
func (s *Store) Stalled() bool { return s.env.watchdog.Stalled() }

// Stats counts a Store's space, and its traffic since it was made.
type Stats struct {
	Used, Live       int64 // bytes that the files have allocated, and of records still wanted
	Limit            int64 // Options.Size, or less while the file system has no room for all of it
	Buffers          int64 // bytes of memory
	Direct           bool  // no file goes through the page cache
	Stalled          bool  // a call on the disk is overdue
	BytesWritten     int64 // compaction and padding included
	BytesRead        int64 // compaction and alignment included
	BytesMoved       int64 // by compaction
	ReadErrors       int64 // damaged records included
	WriteErrors      int64
	CompressionRatio float64 // of the bodies that were written; 0 before any, or without Options.Compress
}

// Stats returns the present figures.
func (s *Store) Stats() Stats {
	state := s.env.state
	return Stats{
		Used:         state.allocated.Load(),
		Live:         s.table.liveBytes(),
		Limit:        s.env.opts.Size - (s.table.fullCapacity() - s.table.capacity()),
		Buffers:      int64(s.writers.bufferBytes() + len(s.buffers.mem)),
		Direct:       s.Direct(),
		Stalled:      s.Stalled(),
		BytesWritten: state.bytesWritten.Load(),
		BytesRead:    state.bytesRead.Load(),
		BytesMoved:   state.bytesMoved.Load(),
		ReadErrors:   state.readErrors.Load(),
		WriteErrors:  state.writeErrors.Load(),

		CompressionRatio: s.compression.ratio(),
	}
}

// Close gives the directory up. A private store that does not Persist removes its files. Nothing here may be using the store.
// Close ends by calling release, which may unmap the Storage. If a call on the disk is overdue, that is put off until it returns.
func (s *Store) Close(release func() error) error {
	s.files.closeAll()
	s.bitmap.close()
	s.bitmap.writer().Close()
	var names []string
	// The directory is this store's alone, so a failing disk need not be asked whose the files are.
	if s.env.sharedPath == "" && !s.env.opts.Persist {
		for owner := range s.table.ownersWithFiles {
			names = append(names, s.files.of(owner).name())
		}
		names = append(names, s.env.layout.set.BitmapName())
	}
	return s.env.watchdog.Finally(func() error {
		dir := s.dir.locked()
		err := errors.Join(fileset.Remove(dir, names...), dir.Close())
		if err != nil {
			err = fmt.Errorf("swap: close: %w", err)
		}
		return errors.Join(err, release())
	})
}
