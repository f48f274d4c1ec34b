package swap

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// Index is the records that a RecordIndex holds of one owner's, in the order in which it would like them back.
type Index struct {
	Owner   Owner
	Len     int64
	Records iter.Seq2[uint64, Loc]
	// HashBits may say which bits of each hash are known, in any way. If the next Restorer has a method
	// AcceptHashBits(Owner, uint16) bool and that refuses them, it is given the hashes from the records instead.
	HashBits uint16
}

// Seal makes the records that the RecordIndex holds survive a power cut: it syncs them and the live bitmap, and then says so in
// the manifest. None may change afterwards, except in a shared store once another process has opened it.
// It saves what indexes returns if that is not nil; failing to is no error. It needs the eviction lock.
func (s *Store) Seal(ctx context.Context, indexes func() []Index) error {
	if s.env.state.sealSynced {
		return nil
	}
	sealer := sealer{
		env: s.env, table: &s.table, dir: &s.dir, files: &s.files, space: &s.space, bitmap: &s.bitmap, reclaimer: &s.writers.first().reclaimer,
		seal: entropy.Uint64(),
	}
	return sealer.run(ctx, indexes)
}

// sealer is one call of Seal.
type sealer struct {
	env       *environment
	table     *segmentTable
	dir       *directory
	files     *swapFiles
	space     *diskSpace
	bitmap    *liveBitmap
	reclaimer *reclaimer
	seal      uint64 // which ties the saved index to the manifest
}

func (s *sealer) run(ctx context.Context, indexes func() []Index) error {
	if err := s.openBitmap(); err != nil {
		return err
	}
	_ = s.space.shrinkToFit() // a file that stays larger is no reason to stop
	if indexes != nil {
		err := s.saveIndex(ctx, indexes)
		if err != nil && !errors.Is(err, ErrNoRoom) && ctx.Err() == nil {
			s.env.faults.Fault(fmt.Errorf("swap: save %s: %w", s.env.path(s.env.layout.set.IndexName()), err))
		}
	}
	if err := s.bitmap.commit(); err != nil && (s.env.opts.Durable || !s.env.state.bitmapCurrent.Load()) {
		return err
	}
	if err := s.syncAll(ctx); err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	return s.writeSeal(ctx)
}

// openBitmap makes sure that there is an open bitmap file, which marks what is current.
func (s *sealer) openBitmap() error {
	switch {
	case s.env.opts.Durable && s.bitmap.active():
		return s.bitmap.catchUp()
	case !s.env.opts.Durable && s.env.state.bitmapCurrent.Load() && s.bitmap.file == nil:
		return s.bitmap.open()
	case !s.bitmap.active():
		return s.bitmap.rebuild()
	}
	return nil
}

func (s *sealer) writeSeal(ctx context.Context) error {
	state, shared := s.env.state, s.env.sharedPath != ""
	state.sealed = true
	state.budgetFullAt = s.env.chargeBudget()
	state.bitmapCurrent.Store(shared)
	crash.Synced.Pass()
	f := s.bitmap.file
	if shared { // a write that had timed out could land after another process had unsealed the file
		f = stall.Untimed(f)
	}
	sync := func() error { return s.await(ctx, f.Sync) }
	err := s.dir.writeManifest(f, sync, format.Sealed, s.seal)
	if err == nil {
		err = sync()
	}
	state.sealSynced = err == nil
	return s.bitmap.writeError(err)
}

func (s *sealer) syncAll(ctx context.Context) error {
	if s.env.watchdog.Stalled() {
		return errStalled
	}
	for owner := range s.table.ownersWithFiles {
		f := s.files.of(owner)
		h, err := f.open()
		if err == nil {
			err = s.await(ctx, func() error {
				defer h.release()
				return h.Sync()
			})
		}
		if err != nil {
			s.files.failures.add() // a shared store may go on
			return fmt.Errorf("sync %s: %w", f.path(), err)
		}
	}
	if err := s.await(ctx, s.bitmap.file.Sync); err != nil {
		if s.env.opts.Durable {
			s.bitmap.durable.SetIncomplete()
		} else if ctx.Err() == nil && !errors.Is(err, ErrUnavailable) { // the page cache may now forget some of the bitmap
			s.env.state.bitmapCurrent.Store(false)
			err = errors.Join(err, s.bitmap.writer().Revoke(err))
		}
		return fmt.Errorf("sync %s: %w", s.bitmap.path(), err)
	}
	if s.env.opts.Durable && (s.files.failures.outstanding() || s.bitmap.durable.Incomplete()) {
		return errUnsynced
	}
	return s.await(ctx, s.dir.locked().Sync)
}

// syncTimeouts is how many times as long as other calls a sync may take. It can have gigabytes to write.
const syncTimeouts = 30

// await stops waiting for a sync when ctx ends. One that goes on behind does no harm, whatever file it ends up on.
func (s *sealer) await(ctx context.Context, sync func() error) error {
	done := make(chan error, 1)
	go func() { done <- sync() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(syncTimeouts * s.env.opts.Timeout):
		return errStalled
	}
}

func indexSize(indexes []Index) (size, records int64) {
	size = format.HeaderSize
	for _, index := range indexes {
		size += format.IndexSize(index.Len)
		records += index.Len
	}
	return size, records
}

// saveIndex writes and syncs the index. It lists the records again after making room for it, which can move or evict some.
func (s *sealer) saveIndex(ctx context.Context, indexes func() []Index) error {
	size, _ := indexSize(indexes())
	if err := s.setAside(size + page); err != nil {
		return err
	}
	name := s.env.layout.set.IndexName()
	f, err := s.dir.timed.Create(name, s.env.opts.Mode)
	if err != nil {
		return err
	}
	err = s.writeIndex(ctx, f, indexes())
	if err == nil {
		err = s.await(ctx, f.Sync)
	}
	_ = f.Close() // every write has had its own result
	if err != nil {
		_ = s.dir.timed.Remove(name) // or else the next Restore will
	}
	return err
}

// setAside keeps size bytes of the cap free of segments. A quick restart is worth evicting
// for only if the disk has been full before, and the index takes under 1/32 of it.
func (s *sealer) setAside(size int64) error {
	t := s.table
	t.recount()
	if t.state.used+size > t.capacity() {
		need := Flushing
		if t.state.hasEvicted && size < s.env.opts.Size/32 {
			need = Closing
		}
		// The spare segments will do, since there is no more compacting to come.
		if err := s.reclaimer.makeRoom(anyOwner, size-spareSegments<<t.log2, need); err != nil {
			return err
		}
	}
	return s.space.punchToFit(anyOwner, size)
}

func (s *sealer) writeIndex(ctx context.Context, f vfs.File, indexes []Index) error {
	size, records := indexSize(indexes)
	if err := format.WriteHeader(f, s.env.version, format.IndexHeader{Seal: s.seal, Records: records}, nil); err != nil {
		return err
	}
	if err := f.Extend(size); err != nil { // or XFS would allocate ahead of the writes
		return err
	}
	w := format.NewIndexWriter(f, s.seal)
	for _, index := range indexes {
		if err := w.Begin(format.IndexPart{Owner: format.Owner(index.Owner), HashBits: index.HashBits, Total: index.Len}); err != nil {
			return err
		}
		for key, loc := range index.Records {
			endedBatch, err := w.Add(format.Slot{Hash: key, Location: uint64(loc)})
			if endedBatch && err == nil {
				err = ctx.Err()
			}
			if err != nil {
				return err
			}
		}
	}
	return errors.Join(w.Close(), ctx.Err())
}
