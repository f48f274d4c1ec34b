package kv

import (
	"math"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// reserveLeaks readies a shared store for repairs that leave the leaks for later.
func (s *Store) reserveLeaks() error {
	if s.peers == nil || !s.features.CheapRepair {
		return nil
	}
	state, err := virtmem.Reserve[leaks](s.storage, 1)
	if err != nil {
		return err
	}
	s.leaks = &state[0]
	s.peers.ReleaseWith(func(off region.Offset) { s.heap.Unpin(blockstack.Ref(off)) }, s.hasHeapLeaks)
	return nil
}

// repair follows the death of a process. Package peers calls it in one surviving process, once every call has finished
// or been abandoned. Only lock-free readers are at work meanwhile, so every writer is waiting for it.
//
// As a rule it mends only what the dead process had in hand. A full repair is for the rare death that leaves more
// undone: one in the middle of making or dropping a kind, or of a full repair; a panic; or one whose leaks a writer cannot do without.
func (s *Store) repair() {
	s.hdr.rootLock.Reset()
	if s.objects.shared != nil {
		s.objects.shared.freeing.Reset()
	}
	if s.opts.Durable {
		for loc := range s.pool.RecordsInHand {
			s.disk.DoubtMark(loc)
		}
	}
	if s.leaks == nil || s.peers.Torn() || s.pool.HasUnlistedTables() {
		s.repairFully()
		return
	}
	s.mend()
}

// mend takes a time that does not depend on the number of entries. What it leaves is in repair_collect.go.
// If its own process dies, the next can start over, so each note of what is left comes before what would hide the need.
func (s *Store) mend() {
	s.leaks.found.Add(1)
	for owner := range s.pool.OwnersInHand {
		if k := s.kindOf(owner); k.opts.Kept && !k.inPlace {
			s.leaks.reservationDoubt += s.leaks.largestReservation.Load()
		}
	}
	s.pool.Mend()
	s.heap.Mend()
	s.repairDisk(func() { s.disk.Mend(s.pool.Listed) })
	s.reviewReservations()
	s.maintainer.wake()
}

// repairDisk runs repair, if there is a disk, once the heap's locks have been reset. No one else wants the
// eviction locks now, but they guard this process's own part of the swap store, and the race detector can see them.
func (s *Store) repairDisk(repair func()) {
	if s.disk != nil {
		_ = s.heap.Exclusive(func() error {
			repair()
			return nil
		})
	}
}

// fewKeptEntries is how many can have their reservations added up again in a few milliseconds.
const fewKeptEntries = 100_000

// reviewReservations adds the reservations up again if they are in doubt, and that is quick or they may be out by over 0.4%.
func (s *Store) reviewReservations() {
	if s.leaks.reservationDoubt == 0 {
		return
	}
	entries, least := int64(0), s.hdr.kept.disk.Load()+s.hdr.kept.ram.Load()
	for k := range s.allKinds {
		if k.opts.Kept && !k.inPlace {
			entries += k.index.Len()
		}
		if k.opts.Kept && k.opts.DiskQuota > 0 {
			least = min(least, k.opts.DiskQuota)
		}
	}
	if entries <= fewKeptEntries || s.leaks.reservationDoubt > least/256 {
		s.rebuildReservations()
	}
}

// repairFully rebuilds all that is derived from the root table and the index. It is a mark and sweep: activeBlocks and
// liveRecords list what is in use, and the heap and the swap store free the rest. The index comes first, because the
// other steps walk it.
func (s *Store) repairFully() {
	if s.leaks != nil {
		s.peers.SetTorn(true) // until package peers has finished the repair
	}
	s.pool.Repair()
	s.heap.Repair(s.activeBlocks)
	s.repairDisk(func() { s.disk.Repair(s.liveRecords, s.pool.Listed) })
	s.rebuildReservations()
	if s.leaks != nil {
		s.leaks.done.Store(s.leaks.found.Load())
		s.leaks.doneOrphans.Store(s.leaks.found.Load())
	}
}

// rebuildReservations works the totals out afresh from the kept entries.
func (s *Store) rebuildReservations() {
	if s.leaks != nil {
		s.leaks.reservationDoubt = math.MaxInt64 / 2 // in case this is cut short
	}
	s.hdr.kept.disk.Store(0)
	s.hdr.kept.ram.Store(0)
	for k := range s.allKinds {
		k.row.onDisk.Store(0)
		k.addToTotals(k.sumReservations())
	}
	if s.leaks != nil {
		s.leaks.reservationDoubt = 0
	}
}

// activeBlocks yields every block that the root table leads to. Nothing may be using the store.
func (s *Store) activeBlocks(yield func(blockstack.Ref) bool) {
	s.blocksOfKinds(func(*Kind) bool { return true }, yield)
}

// blocksOfKinds yields the blocks of the index and of the kinds' names, and those of some kinds' entries.
func (s *Store) blocksOfKinds(withEntries func(*Kind) bool, yield func(blockstack.Ref) bool) {
	for ref := range s.pool.Blocks {
		if !yield(ref) {
			return
		}
	}
	for k := range s.allKinds {
		if !yield(k.row.name) {
			return
		}
		if !withEntries(k) {
			continue
		}
		for place := range k.index.Places() {
			if !place.OnDisk() && !yield(place.Ref()) {
				return
			}
		}
	}
}

// liveRecords yields every record that is in use: those of swapped entries, and the disk copies of clean blocks.
// Nothing may be using the store, and no active block may be without a slot.
func (s *Store) liveRecords(yield func(swap.Owner, swap.Loc) bool) {
	for k := range s.allKinds {
		if !k.swaps {
			continue
		}
		for place := range k.index.Places() {
			if place.OnDisk() && !yield(k.owner, place.Loc()) {
				return
			}
		}
	}
	for ref := range s.heap.CleanBlocks {
		if e := s.entryAt(ref); !yield(e.owner(), e.diskCopy()) {
			return
		}
	}
}
