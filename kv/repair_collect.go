package kv

import (
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// This file collects what a dead process has merely leaked, in the background, after repair.go has mended the rest.
// memalloc's heap_leaks.go and swap's census.go say how for each tier.

// leaks is a shared store's record of what is left to collect. It is in the region.
type leaks struct {
	found atomic.Uint64 // counts the repairs
	// What found was at the start of the last pass over the heap that finished: all of it, and its search for orphans.
	done, doneOrphans atomic.Uint64

	collector atomic.Uint64 // the peers.ID of the process that is at it, or 0

	// A death can leave the totals of the reservations out by one entry's.
	largestReservation atomic.Int64
	reservationDoubt   int64 // by how much they may be out in all
}

const (
	// maxQuiesce is how long the collector keeps new calls waiting for those in flight, before it gives up and tries later.
	maxQuiesce = 5 * time.Millisecond
	// freeWork is how long the collector works flat out. After that it rests for as long as it works.
	freeWork = 10 * time.Millisecond
)

// collection is one pass of the collector.
type collection struct {
	*Store
	// step runs one piece of the work, and reports whether to go on.
	step func(work func()) bool
	// alone runs work with no call in flight, and reports whether it could.
	alone func(work func()) bool
}

func (s *Store) hasHeapLeaks() bool {
	return s.leaks != nil && s.leaks.found.Load() > s.leaks.done.Load()
}
func (s *Store) needsCensus() bool { return s.disk != nil && s.disk.NeedsCensus() }

// collect is the maintainer's part. One process at a time does it, and one that has died is taken over from.
func (s *Store) collect() {
	m := &s.maintainer
	census := s.needsCensus() && time.Now().After(m.nextCensus)
	if !s.hasHeapLeaks() && !census {
		return
	}
	if s.leaks != nil {
		other := s.leaks.collector.Load()
		if s.peers.Alive(peers.ID(other)) || !s.leaks.collector.CompareAndSwap(other, uint64(s.peers.Self())) {
			return
		}
		defer s.leaks.collector.Store(0)
	}
	c := s.inSteps()
	c.collectHeap()
	if census {
		start := time.Now()
		_ = c.takeCensus(false) // Check will report it
		m.nextCensus = time.Now().Add(4 * time.Since(start))
	}
}

// inSteps returns a collection for the maintainer, whose steps are calls on the store.
func (s *Store) inSteps() collection {
	began := time.Now()
	return collection{Store: s, alone: s.pauseBriefly, step: func(work func()) bool {
		start := time.Now()
		err := s.callWithRetry(func() error {
			work()
			return nil
		})
		if time.Since(began) > freeWork {
			time.Sleep(min(time.Since(start), freeWork))
		}
		return err == nil
	}}
}

func (s *Store) pauseBriefly(work func()) bool {
	for range 20 {
		if s.gate.Closed() {
			return false
		}
		if paused := s.peers.TryPause(maxQuiesce, work); paused {
			return true
		}
		time.Sleep(10 * maxQuiesce)
	}
	return false
}

// atOnce returns a collection for a caller that is in a call or a pause already.
func (s *Store) atOnce() collection {
	run := func(work func()) bool {
		work()
		return true
	}
	return collection{s, run, run}
}

// collectAll leaves nothing leaked. Nothing may be using the store.
func (s *Store) collectAll() error {
	c := s.atOnce()
	c.collectHeap()
	if s.objectsNeedWork() || len(s.objectHolders()) > 0 {
		s.finishEndings()
		c.walkObjects()
	}
	if s.leaks != nil && s.leaks.reservationDoubt != 0 {
		s.rebuildReservations()
	}
	return c.takeCensus(false)
}

func (c collection) collectHeap() {
	if !c.hasHeapLeaks() {
		return
	}
	found := c.leaks.found.Load()
	if finished := c.freeOrphans(); !finished {
		return
	}
	var suspects []virtmem.Superblock
	finished := c.eachSuperblock(16, func(sb virtmem.Superblock) {
		if c.heap.Suspect(sb) {
			suspects = append(suspects, sb)
		}
	})
	if finished {
		c.alone(func() {
			c.freeLeaks(suspects)
			crash.Collected.Pass()
			raise(&c.leaks.done, found)
		})
	}
}

// freeOrphans frees the active blocks that no slot leads to, if there may be any, and reports whether it finished.
func (c collection) freeOrphans() bool {
	found := c.leaks.found.Load()
	if found <= c.leaks.doneOrphans.Load() {
		return true
	}
	finished := c.eachSuperblock(1, c.heap.FreeOrphans)
	if finished {
		raise(&c.leaks.doneOrphans, found)
	}
	return finished
}

func raise(count *atomic.Uint64, to uint64) {
	for old := count.Load(); old < to && !count.CompareAndSwap(old, to); {
		old = count.Load()
	}
}

// eachSuperblock visits them all, so many in a step, and reports whether it finished. A step that is abandoned is made again.
func (c collection) eachSuperblock(perStep virtmem.Superblock, visit func(virtmem.Superblock)) bool {
	for first, end := virtmem.Superblock(0), c.storage.HighWater(); first < end; first += perStep {
		more := c.step(func() {
			for sb := first; sb < min(first+perStep, end); sb++ {
				visit(sb)
			}
		})
		if !more {
			return false
		}
	}
	return true
}

// freeLeaks ends a pass over the heap. Nothing may be using the store.
func (s *Store) freeLeaks(suspects []virtmem.Superblock) {
	s.heap.FreeLeaks(suspects, nil)
	expected := s.pool.BlockCount()
	for k := range s.allKinds {
		expected++ // its name
		if k.inPlace {
			expected += k.index.Len()
		}
	}
	if s.heap.ResidentBlocks() == expected {
		return
	}
	s.peers.SetTorn(true)
	crash.Collecting.Pass()
	s.heap.FreeLeaks(nil, func(yield func(blockstack.Ref) bool) {
		s.blocksOfKinds(func(k *Kind) bool { return k.inPlace }, yield)
	})
	s.peers.SetTorn(false)
}

// takeCensus shows the disk every record that is live, a tablet in each step. See swap.Store.BeginCensus for marksOnly.
func (c collection) takeCensus(marksOnly bool) (err error) {
	if c.disk == nil {
		return nil
	}
	var census *swap.Census
	var kinds []*Kind
	repairs := c.peers.Repairs()
	c.step(func() {
		c.rootLock.LockOrAbandon()
		defer c.rootLock.Unlock()
		kinds = c.savedKinds()
		_ = c.heap.Exclusive(func() error {
			census, repairs = c.disk.BeginCensus(marksOnly), c.peers.Repairs()
			return nil
		})
	})
	if census == nil {
		return nil
	}
	add := func(cursor *index.Cursor) {
		if loc, ok := c.recordOf(cursor.Place()); ok {
			census.Add(loc)
		}
	}
	for _, k := range kinds {
		for pos := index.Position(0); pos < index.End; {
			tries := 0
			more := c.step(func() {
				tries++
				pos = k.index.Step(pos, add)
			})
			if !more || tries > 1 && c.peers.Repairs() != repairs { // some records may have been counted twice
				return nil
			}
		}
	}
	c.step(func() { err = c.heap.Exclusive(census.End) })
	return err
}
