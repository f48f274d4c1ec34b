package kv

import (
	"errors"
	"fmt"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/peers"
)

// Check verifies that the index, the allocator and the disk's tables agree with each other, down to
// each block. It first collects whatever a dead process has leaked, and reads no live record.
// In a shared store it holds up all calls but hits in RAM until it is done.
// In a private one, no other call may be in flight and no reference held.
func (s *Store) Check() error { return s.checkAfter(s.collectAll) }

// checkAfter runs prepare, and then the checks, while the store stands still.
func (s *Store) checkAfter(prepare func() error) (err error) {
	pass, ok := s.gate.Enter()
	if !ok {
		return s.errClosed()
	}
	defer s.gate.Leave(pass)
	s.maintainer.working.Lock()
	defer s.maintainer.working.Unlock()
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("kv: the store is too damaged to walk: %v", r)
		}
	}()
	errPause := s.peers.Pause(func() {
		streaming := slices.DeleteFunc(s.objectHolders(), func(id peers.ID) bool { return !s.peers.Alive(id) })
		if err = prepare(); err != nil {
			return
		}
		err = s.heap.Check(func(active int) error {
			return errors.Join(s.pool.Check(), s.checkBlocks(active), s.checkEntries(), s.checkRecords(), s.checkReservations(), s.checkObjects(streaming))
		})
	})
	return errors.Join(err, errPause)
}

// checkBlocks verifies that the blocks in use are the active ones, so that none has leaked.
func (s *Store) checkBlocks(active int) error {
	used := 0
	for ref := range s.activeBlocks {
		used++
		if !s.blocks.Valid(ref) || !s.blocks.Tagged(ref).Is(blockstack.Active) {
			return fmt.Errorf("kv: the block at %d is in use, but is not active", ref.Offset())
		}
	}
	if used != active {
		return fmt.Errorf("kv: %d blocks are active, but %d are in use", active, used)
	}
	return nil
}

func (s *Store) checkEntries() error {
	for k := range s.allKinds {
		for c := range k.index.All {
			crash.Checking.Pass()
			if place := c.Place(); !place.OnDisk() && !k.holdsItsEntry(c) {
				return fmt.Errorf("kv: kind %.100q: the block at %d does not hold its slot's entry", k.name, place.Ref().Offset())
			}
		}
	}
	return nil
}

func (k *Kind) holdsItsEntry(c *index.Cursor) bool {
	s, ref := k.store, c.Place().Ref()
	e := s.entryAt(ref)
	return k.blockLen(e.len()) <= len(s.blocks.Bytes(ref)) && e.owner() == k.owner && c.Has(s.slotHash(e)) && c.Place().Hint() == s.placeOf(ref).Hint()
}

func (s *Store) checkRecords() error {
	if s.disk == nil {
		return nil
	}
	return s.disk.Check(s.liveRecords)
}

func (s *Store) checkReservations() error {
	rest := reservation{s.hdr.kept.disk.Load(), s.hdr.kept.ram.Load()}
	for k := range s.allKinds {
		sum := k.sumReservations()
		rest = rest.minus(sum)
		if sum.disk != k.row.onDisk.Load() {
			return fmt.Errorf("kv: kind %.100q needs %d B of disk, but is charged %d B", k.name, sum.disk, k.row.onDisk.Load())
		}
	}
	if rest != (reservation{}) {
		return fmt.Errorf("kv: the charges for kept entries are out by %+v", rest)
	}
	return nil
}
