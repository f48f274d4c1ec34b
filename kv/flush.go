package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// Flush makes every write that has returned survive a kill of the process, and with Options.Durable a power cut too.
// The entries stay in RAM as well. It evicts nothing: if the disk lacks room it saves what fits, and returns ErrFull.
// It leaves out the kinds that are InRAM. In a shared store that is not durable there is nothing to do.
func (s *Store) Flush() error {
	return s.callWithRetry(func() error {
		switch {
		case s.peers != nil && !s.opts.Durable:
			return nil
		case s.disk == nil || s.opts.Scratch:
			return fmt.Errorf("swapcache: flush: %w: that takes Options.Dir, without Scratch", errors.ErrUnsupported)
		}
		s.rootLock.LockOrAbandon()
		kinds := s.savedKinds()
		s.rootLock.Unlock()
		sv := saver{Store: s, ctx: context.Background(), need: swap.Flushing}
		err := s.heap.Exclusive(s.disk.Verify)
		var syncFailures uint64
		if err == nil {
			syncFailures, err = s.rewriteUnsynced()
		}
		if err == nil {
			sv.save(kinds, anyRank)
			err = sv.err
		}
		if s.opts.Durable && (err == nil || lacksRoom(err)) {
			err = cmp.Or(s.syncForFlush(syncFailures), err)
		}
		switch {
		case lacksRoom(err):
			return fmt.Errorf("swapcache: flush: %w: %w", ErrFull, err)
		case err != nil:
			return fmt.Errorf("swapcache: flush: %w", err)
		case s.opts.Durable, s.disk.Marking():
		case s.disk.LiveMap().Active():
			return fmt.Errorf("swapcache: flush: %w: nothing survives a kill on this file system, which gives no proof that it has stayed mounted", errors.ErrUnsupported)
		default:
			return fmt.Errorf("swapcache: flush: %w: the live bitmap has failed; try again", swap.ErrUnavailable)
		}
		return nil
	})
}

func lacksRoom(err error) bool {
	return errors.Is(err, swap.ErrNoRoom) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

// savedKinds returns the kinds that have files, the kept ones first. The root table must not change meanwhile.
func (s *Store) savedKinds() (kinds []*Kind) {
	kept := 0
	for k := range s.allKinds {
		if k.swaps && k.opts.Kept {
			kinds = slices.Insert(kinds, kept, k)
			kept++
		} else if k.swaps {
			kinds = append(kinds, k)
		}
	}
	return kinds
}

// rank is the order in which Close saves a cache's entries, highest first. An entry with heat has its heat plus one.
// One without has rank 0 if it is still on probation, and otherwise 1.
type rank int

const (
	anyRank rank = -1
	topRank      = rank(memalloc.MaxHeat) + 1
)

// unsaved reports whether an entry has the rank, and has no record. Its stripe must be locked.
func (s *Store) unsaved(place index.Place, r rank) bool {
	switch {
	case place.OnDisk(), s.hasTag(place, trackerTag), r != anyRank && rank(place.Heat()) != max(r-1, 0), !s.blocks.Tagged(place.Ref()).Is(blockstack.Dirty):
		return false
	case r == 0, r == 1:
		return (s.heap.AreaOf(place.Ref()) == memalloc.Probation) == (r == 0)
	}
	return true
}

// saver writes dirty entries to disk for Flush and Close. They stay in RAM, as clean blocks.
type saver struct {
	*Store
	ctx  context.Context
	need swap.Need

	err     error         // see noteError
	stopped bool          // no more writes are worth trying
	slowest time.Duration // the longest that a write has taken
	records []swap.Record
	pinned  []blockstack.Ref
}

// maxSaveBatch is the most entries in one write. It bounds the saver's lists on the Go heap.
const maxSaveBatch = 2048

// save writes the kinds' unsaved entries of one rank. It walks the index rather than the heap, because an entry keeps
// its position there however its block moves.
func (sv *saver) save(kinds []*Kind, r rank) {
	var hashes []index.Hash
	for _, k := range kinds {
		for pos := index.Position(0); pos < index.End && !sv.stopped; {
			hashes, pos = k.index.Hashes(hashes, pos, func(place index.Place) bool { return sv.unsaved(place, r) })
			if len(hashes) < maxSaveBatch && pos < index.End {
				continue
			}
			slices.Sort(hashes)
			for rest := slices.Compact(hashes); len(rest) > 0 && sv.hasTime(); {
				sv.noteError(sv.heap.Exclusive(func() error {
					rest = sv.pinBatch(k, rest, r)
					return sv.writeBatch(k)
				}))
			}
			hashes = hashes[:0]
		}
	}
}

// noteError keeps the error that says most. An unavailable disk ends the saving, and any other error replaces a lack of
// room.
func (sv *saver) noteError(err error) {
	switch {
	case errors.Is(err, swap.ErrUnavailable):
		sv.err, sv.stopped = err, true
	case lacksRoom(sv.err):
		sv.err = cmp.Or(err, sv.err)
	default:
		sv.err = cmp.Or(sv.err, err)
	}
}

// hasTime reports whether another write would end before the context does.
func (sv *saver) hasTime() bool {
	err := sv.ctx.Err()
	if deadline, ok := sv.ctx.Deadline(); ok && err == nil && time.Until(deadline) < sv.slowest {
		err = context.DeadlineExceeded
	}
	if err != nil {
		sv.err, sv.stopped = err, true
	}
	return !sv.stopped
}

// pinBatch pins a batch of entries, which keeps them from being overwritten in place. It returns the hashes that are
// left.
func (sv *saver) pinBatch(k *Kind, hashes []index.Hash, r rank) []index.Hash {
	sv.records, sv.pinned = sv.records[:0], sv.pinned[:0]
	var c index.Cursor
	for size, batch := 0, sv.disk.BatchSizeOf(k.owner); len(hashes) > 0 && size < batch && len(sv.records) < maxSaveBatch; hashes = hashes[1:] {
		c.Lock(k.index, hashes[0])
		sizeBefore := size
		for place, ok := c.Next(); ok && !k.dropped(); place, ok = c.Next() {
			if !sv.unsaved(place, r) {
				continue
			}
			e := sv.entryAt(place.Ref())
			dropped := k.dropIfExpired(&c, e.expiry())
			switch {
			case dropped:
			case e.len() >= batch && sizeBefore > 0 && size == sizeBefore: // it may be too large for the disk, and must not take others with it
				c.Unlock()
				return hashes
			case sv.need == swap.Flushing && sv.heap.AreaOf(place.Ref()) == memalloc.Kept && e.role() == plainRole: // the room on disk is promised to others
				sv.noteError(swap.ErrNoRoom)
			case sv.blocks.Pin(place.Ref()):
				sv.pinned = append(sv.pinned, place.Ref())
				size += e.len()
				sv.records = append(sv.records, swap.Record{Data: e[:e.len()], HeadLen: e.headLen(), Expiry: e.expiry(), Hash: uint64(sv.recordHash(e))})
			}
		}
		c.Unlock()
	}
	return hashes
}

// writeBatch writes the pinned entries, marks their blocks clean, and unpins them.
func (sv *saver) writeBatch(k *Kind) (err error) {
	if len(sv.records) == 0 {
		return nil
	}
	began := time.Now()
	sv.disk.WriteThen(k.owner, sv.records, sv.need, func(result error) {
		sv.slowest, err = max(sv.slowest, time.Since(began)), result
		crash.Saving.Pass()
		for i, ref := range sv.pinned {
			if err == nil {
				sv.hdr.stats[0][statBytesSaved].Add(int64(len(sv.records[i].Data)))
				sv.markClean(ref, sv.records[i].Loc)
			}
			sv.heap.Unpin(ref)
		}
	})
	return err
}

// markClean makes a record the disk copy of a block. If the entry has been replaced or saved meanwhile, it releases the
// record instead.
func (sv *saver) markClean(ref blockstack.Ref, loc swap.Loc) {
	var c index.Cursor
	k, _, ok := blockOwner{sv.Store}.lockBlock(&c, ref)
	defer c.Unlock()
	if !ok || !sv.unsaved(c.Place(), anyRank) {
		sv.disk.FreeUnmarked(loc)
		return
	}
	sv.entryAt(ref).setDiskCopy(loc)
	k.changingRecord(&c, func() { sv.blocks.MarkClean(ref) })
	sv.disk.Mark(loc)
}
