package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// This file is what Close does to leave the entries in Dir for the next Open. It writes them with the saver in
// flush.go.

// depart leaves a shared store, and saves it if this process is its last. The entries in RAM live on in the shared
// file, so saving them must not evict any that are on disk.
func (s *Store) depart(ctx context.Context) (err error) {
	s.peers.Depart()
	if !s.peers.Deserted() {
		return nil
	}
	if s.disk.Stalled() {
		return fmt.Errorf("the store is whole in its shared file, but was not saved: %w", stall.ErrStalled)
	}
	errPause := s.peers.Pause(func() {
		if s.peers.Deserted() {
			err = errors.Join(s.collectAll(), s.saveAndSeal(ctx, swap.Flushing))
		}
	})
	return errors.Join(err, errPause)
}

// saveAndSeal writes the dirty entries, and then seals the directory so that the next Open can trust it. Writing stops
// at 75% of ctx's time and sealing at 92%, which leaves each later step some time to finish.
func (s *Store) saveAndSeal(ctx context.Context, need swap.Need) error {
	saving, cancelSaving := withShareOfTime(ctx, 75)
	defer cancelSaving()
	sealing, cancelSealing := withShareOfTime(ctx, 92)
	defer cancelSealing()

	var errSave error
	kinds := s.savedKinds()
	errVerify := s.heap.Exclusive(s.disk.Verify)
	if lacksRoom(errVerify) {
		errVerify = nil // Seal will say so if it matters
	}
	if s.opts.Durable {
		_, errRewrite := s.rewriteUnsynced()
		errVerify = errors.Join(errVerify, errRewrite, s.atOnce().takeCensus(true))
	}
	if writes := s.total(statSets) + s.total(statPromotions) + s.disk.Stats().BytesWritten; writes != s.hdr.savedAt {
		errSave = s.saveAll(saving, kinds, need)
		if errSave == nil {
			s.hdr.savedAt = s.total(statSets) + s.total(statPromotions) + s.disk.Stats().BytesWritten
		}
	}
	var indexes func() []swap.Index
	if s.peers == nil { // a shared store mostly goes on from its region
		indexes = func() []swap.Index { return s.savedIndexes(kinds) }
	}
	errSeal := s.heap.Exclusive(func() error { return s.disk.Seal(sealing, indexes) })
	if errSeal != nil {
		errSeal = fmt.Errorf("what was saved would not survive a power cut: %w", errSeal)
	}
	return errors.Join(errVerify, errSave, errSeal)
}

// withShareOfTime returns a context that ends when the given percentage of ctx's remaining time has gone.
func withShareOfTime(ctx context.Context, percent time.Duration) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok {
		return context.WithTimeout(ctx, time.Until(deadline)/100*percent)
	}
	return context.WithCancel(ctx)
}

// saveAll writes the kept entries, and then the others from the hottest down. It makes up to three rounds, because a
// write can fail, and a saved record can be evicted by a later one.
func (s *Store) saveAll(ctx context.Context, kinds []*Kind, need swap.Need) error {
	sv := saver{Store: s, ctx: ctx, need: need}
	caches := slices.IndexFunc(kinds, func(k *Kind) bool { return !k.opts.Kept })
	if caches < 0 {
		caches = len(kinds)
	}
	kept, cached := s.countUnsaved(kinds[:caches]), s.countUnsaved(kinds[caches:])
	for round := 0; round < 3 && kept+cached > 0 && !sv.stopped; round++ {
		sv.err = nil
		sv.save(kinds[:caches], anyRank)
		for r := topRank; r >= 0; r-- {
			sv.save(kinds[caches:], r)
		}
		kept, cached = s.countUnsaved(kinds[:caches]), s.countUnsaved(kinds[caches:])
	}
	if kept+cached == 0 {
		return nil
	}
	why := cmp.Or(sv.err, swap.ErrNoRoom)
	s.logger.Warn("swapcache: some entries were not saved", "dir", s.opts.Dir, "entries", kept+cached, "kept", kept, "why", why)
	if lacksRoom(why) && (kept == 0 || s.peers != nil) {
		return nil
	}
	return fmt.Errorf("%d entries were not saved, %d of them kept: %w", kept+cached, kept, why)
}

// countUnsaved returns how many of the kinds' entries have no record. Nothing may be using the store.
func (s *Store) countUnsaved(kinds []*Kind) (n int64) {
	for _, k := range kinds {
		for place := range k.index.Places() {
			if s.unsaved(place, anyRank) {
				n++
			}
		}
	}
	return n
}

// countRecords returns how many of the kind's slots lead to a record. Nothing may be using the store.
func (k *Kind) countRecords() (n int64) {
	for place := range k.index.Places() {
		if _, ok := k.store.recordOf(place); ok {
			n++
		}
	}
	return n
}

// savedIndexes lists each kind's on-disk records for the saved index. No call may be in flight.
func (s *Store) savedIndexes(kinds []*Kind) (indexes []swap.Index) {
	for _, k := range kinds {
		indexes = append(indexes, swap.Index{
			Owner: k.owner, HashBits: uint16(k.index.Width()), Len: k.countRecords(),
			Records: func(yield func(uint64, swap.Loc) bool) {
				k.index.Slots(func(hash index.Hash, place index.Place) bool {
					loc, ok := s.recordOf(place)
					if ok && !place.OnDisk() { // the index keeps less of its hash while an entry is in RAM
						hash = s.recordHash(s.entryAt(place.Ref()))
					}
					return !ok || yield(uint64(hash), loc)
				})
			},
		})
	}
	return indexes
}

// saveError makes the error of a save match the exported error for its cause. It returns nil for nil.
func saveError(err error) error {
	switch {
	case err == nil:
		return nil
	case lacksRoom(err):
		err = fmt.Errorf("%w: %w", ErrFull, err)
	case errors.Is(err, stall.ErrStalled) && !errors.Is(err, swap.ErrUnavailable):
		err = fmt.Errorf("%w: %w", swap.ErrUnavailable, err)
	}
	return fmt.Errorf("swapcache: shut down: %w", err)
}
