package swap

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/engine/livemap"
)

// liveBitmap is the bitmap file, while a Store keeps it up to date. It knows which bit stands for which record, and
// makes the file again when it has been revoked. Package livemap writes the bits.
type liveBitmap struct {
	env       *environment
	table     *segmentTable
	dir       *directory
	index     RecordIndex
	pageCache []byte // for the livemap.Writer

	durable     *livemap.Durable               // nil unless the store is. It then takes the place of current, for good
	current     atomic.Pointer[livemap.Writer] // nil if there is none
	nextRebuild atomic.Int64                   // the earliest Time at which a revoked bitmap is made again

	// The table lock guards the rest.
	file        vfs.File
	fileID      vfs.FileID
	size        int64
	incarnation uint64 // of a durable bitmap, when file was opened
	rowBuffer   [format.RowsSize]byte
}

// rebuildInterval keeps a disk that goes on failing from costing a walk over the records at each write.
const rebuildInterval = 10 * time.Second

var errRevoked = errors.New("it has been given up")

// LiveMap is for package kv, whose writes have to wait for it. It returns the live bitmap, which is not Active if none is being kept.
func (s *Store) LiveMap() livemap.Map { return s.bitmap.writer() }

// LiveBit is for package kv too. It returns a live record's bit in the LiveMap.
func (s *Store) LiveBit(loc Loc) livemap.Bits { return s.bitmap.bitOf(loc) }

// Marking reports whether the records that are marked now would survive a kill. It first waits for the marks that are queued.
func (s *Store) Marking() bool {
	err := s.bitmap.commit()
	return err == nil && (s.env.opts.Durable || len(s.dir.witnesses()) > 0)
}

func (b *liveBitmap) name() string { return b.env.layout.set.BitmapName() }
func (b *liveBitmap) path() string { return b.env.path(b.name()) }
func (b *liveBitmap) active() bool { return b.writer().Active() }

func (b *liveBitmap) writer() livemap.Map {
	if b.durable != nil {
		return b.durable
	}
	return b.current.Load()
}

// writeError counts and logs a failed write. It returns nil for nil.
func (b *liveBitmap) writeError(err error) error {
	if err == nil {
		return nil
	}
	return b.env.writeError(b.path(), err)
}

func (b *liveBitmap) bitOf(loc Loc) livemap.Bits {
	id, offset := b.table.locate(loc.position())
	tier, cell := format.Cell(offset, loc.Footprint())
	at := b.table.geometry.TierAt(id, tier) + cell/format.WordBits*format.WordSize
	return livemap.Bits{Address: b.addressOf(id, at), Mask: 1 << (cell % format.WordBits)}
}

// addressOf names one of a segment's words, given its offset in the file.
func (b *liveBitmap) addressOf(id segmentID, at int64) livemap.Address {
	return livemap.Address{Offset: at, Generation: uint64(b.table.segments[id].generation())}
}

// beginChange comes before any change to which records are current. It returns the
// writer to tell. If there is none it returns nil, and notes that the file is out of date.
func (b *liveBitmap) beginChange() livemap.Map {
	if w := b.writer(); w.Active() {
		return w
	}
	if current := &b.env.state.bitmapCurrent; current.Load() { // looking first keeps the cache line shared
		current.Store(false)
	}
	return nil
}

func (b *liveBitmap) mark(loc Loc) {
	if w := b.beginChange(); w != nil {
		w.Set(b.bitOf(loc))
	}
}

// markAgain is mark for a record that a write may have suspended.
func (b *liveBitmap) markAgain(loc Loc) {
	if w := b.beginChange(); w != nil {
		w.SetAgain(b.bitOf(loc))
	}
}

func (b *liveBitmap) unmark(loc Loc) {
	if w := b.beginChange(); w != nil {
		w.Clear(b.bitOf(loc))
	}
}

// wait returns once the queued changes are written, or the bitmap is revoked. It fails if neither could be done.
func (b *liveBitmap) wait() error { return b.writer().Wait() }

// commit is wait for a caller that needs the bitmap: it also fails if that has been revoked.
func (b *liveBitmap) commit() error {
	if err := b.wait(); err != nil {
		return err
	}
	if !b.active() {
		return fmt.Errorf("swap: %s: %w", b.path(), errRevoked)
	}
	return nil
}

// open opens the file that is there, without starting to write to it.
func (b *liveBitmap) open() (err error) {
	b.file, err = b.openFile()
	return err
}

func (b *liveBitmap) openFile() (vfs.File, error) {
	f, err := b.dir.timed.Open(b.name())
	if err == nil {
		_ = f.Buffered() // only to stop read-ahead
	}
	return f, err
}

// catchUp makes file and size those of a durable bitmap, which another process may have made again or grown.
func (b *liveBitmap) catchUp() error {
	if b.durable == nil {
		return nil
	}
	b.size = b.durable.Size()
	incarnation := b.durable.Incarnation()
	if b.file != nil && b.incarnation == incarnation {
		return nil
	}
	b.closeFile()
	f, info, err := b.durable.OpenStarted()
	if err == nil {
		b.file, b.fileID, b.incarnation = f, info.ID, incarnation
	}
	return err
}

// distrust puts a durable bitmap in doubt.
func (b *liveBitmap) distrust() {
	if b.durable != nil {
		b.durable.Distrust()
	}
}

// create makes an empty file, and starts to keep it up to date.
func (b *liveBitmap) create(trust format.Trust) (err error) {
	b.file, err = b.dir.createManifest(b.dir.timed, trust)
	if err != nil {
		return err
	}
	if b.durable != nil { // this also makes the removal of the last file final, before any write depends on that
		if err := errors.Join(b.env.watchdog.Run(b.file.Sync), b.dir.syncNames()); err != nil {
			return err
		}
	}
	return b.start(format.HeaderSize)
}

// start begins to keep the open file, of the given size, up to date.
func (b *liveBitmap) start(size int64) error {
	info, err := b.file.Stat()
	if err != nil {
		return err
	}
	b.fileID, b.size = info.ID, size&^(page-1)
	if b.durable != nil {
		b.durable.Start(info.Origin, b.size)
		b.incarnation = b.durable.Incarnation()
		return nil
	}
	dir, name, path := b.dir.locked(), b.name(), b.path()
	b.current.Store(livemap.Start(livemap.Config{
		File: stall.Untimed(b.file), Size: b.size, Watchdog: b.env.watchdog, Cache: b.pageCache,
		// Batches are on the Go heap. Beyond a few thousand changes, a larger one saves few calls.
		MaxBatch: min(max(int(b.env.memory>>14), 1024), 8192),
		Unlink:   func() error { return dir.Remove(name) },
		Revoked: func(cause error) {
			b.env.faults.Fault(fmt.Errorf("swap: %s is given up until it can be made again: %w", path, cause))
		},
	}))
	return nil
}

func (b *liveBitmap) close() {
	b.current.Swap(nil).Close()
	b.closeFile()
}

func (b *liveBitmap) closeFile() {
	if b.file != nil {
		_ = b.file.Close() // every write has had its own result
		b.file = nil
	}
}

// grow makes the file long enough for so many segments. It allocates, so that a file system which fills up later still takes the bits.
func (b *liveBitmap) grow(segments segmentID) error {
	size := b.table.geometry.FileSize(int64(segments))
	if size <= b.size {
		return nil
	}
	if err := b.file.Allocate(b.size, size-b.size); err != nil {
		return err
	}
	b.size = size
	b.writer().Grow(size)
	return nil
}

// revokeForMove gives up the bitmap of a directory that the store is leaving. That may
// come back, or be opened where it is now, by when the bitmap would be out of date.
func (b *liveBitmap) revokeForMove() error {
	b.nextRebuild.Store(0)
	if b.durable != nil {
		return b.removeForMove()
	}
	return b.writer().Revoke(errMissing)
}

// removeForMove is revokeForMove for a durable bitmap. If it fails the store stays where it is, and the bitmap is made again.
func (b *liveBitmap) removeForMove() error {
	ours := func(m format.Manifest) bool { return m.Region == b.env.regionID }
	b.durable.Distrust()
	if err := fileset.RemoveIfOurs(b.dir.timed, b.path(), ours); err != nil {
		return err
	}
	return b.dir.syncNames()
}

// wantsRebuilding reports whether the bitmap has been revoked, and it is time to make it again.
// While it is in doubt every write fails, so then it is always time.
func (b *liveBitmap) wantsRebuilding() bool {
	if !b.env.keepsBitmap() || b.active() {
		return false
	}
	return b.writer().InDoubt() || int64(b.env.now()) >= b.nextRebuild.Load()
}

// rebuild replaces the file with one that marks what the RecordIndex holds. Until it is done too few are marked, which is safe.
func (b *liveBitmap) rebuild() error {
	b.nextRebuild.Store(int64(b.env.now().Add(rebuildInterval)))
	_ = b.writer().Revoke(errors.New("it has been deleted, replaced or damaged")) // if it fails, so will the removal
	b.env.state.bitmapCurrent.Store(false)
	ours := func(m format.Manifest) bool { return m.Region == b.env.regionID }
	if err := fileset.RemoveIfOurs(b.dir.timed, b.path(), ours); err != nil {
		return b.writeError(err)
	}
	b.close()
	if b.durable != nil { // if this is cut short, a census finishes it
		b.table.doubtAllMarks()
	}
	err := b.writeError(b.create(b.env.runningTrust()))
	if err == nil {
		err = b.saveAllRows()
	}
	if err != nil {
		b.close() // with no bit set
		b.distrust()
		return err
	}
	if err := b.markAll(); err != nil {
		return err
	}
	for _, g := range b.table.inUse {
		g.flags &^= lacksMarks
	}
	return nil
}

// markAll marks what the RecordIndex holds.
func (b *liveBitmap) markAll() error {
	for owner := range b.table.ownersWithRecords {
		eachRecord(b.index, owner, b.markAgain)
	}
	return b.commit()
}

// intact reports whether the bitmap file is still there with its manifest. If the store is
// writing to one, it must be that file, as long as it was made, and with none of its pages lost.
func (b *liveBitmap) intact() (bool, error) {
	f, err := b.dir.timed.Open(b.name())
	if fileset.Missing(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer f.Close()
	m, _, err := format.ReadHeader[format.Manifest](f)
	if format.BadHeader(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if m.Region != b.env.regionID || !b.active() {
		return m.Region == b.env.regionID, nil
	}
	if err := b.catchUp(); err != nil {
		return false, ignoreDoubt(err)
	}
	info, err := f.Stat()
	if err != nil || info.ID != b.fileID || info.Size < b.size {
		return false, err
	}
	err = b.file.WritebackError()
	if errors.Is(err, stall.ErrStalled) {
		return false, err
	}
	if err != nil && b.durable != nil { // its clearings are all on the device, so it need only be filled in
		b.durable.SetIncomplete()
		return true, nil
	}
	return err == nil, nil
}

func ignoreDoubt(err error) error {
	if errors.Is(err, livemap.ErrInDoubt) {
		return nil
	}
	return err
}
