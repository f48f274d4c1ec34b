package memalloc

import (
	"slices"
	"sync"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/lock"
)

// swapper writes superblocks out ahead of need, so that writers seldom wait for the disk. It has a goroutine for each
// evictor. They start one after another as free memory runs lower, so a light load is left to the first.
type swapper struct {
	heap  *Heap
	batch int             // how many superblocks a goroutine frees in one turn, which is one hold of an eviction lock
	wake  []chan struct{} // for each goroutine
	quit  chan struct{}
	done  sync.WaitGroup

	listening sync.Mutex // held while waiting for a turn to end, so that one goroutine of a process waits at a time
}

// swapperState is the state in the region that the swappers of all processes share.
type swapperState struct {
	working lock.Mutex // the first evictor's; see Eviction.swapping
	turned  lock.Event // a turn has ended, or a goroutine has stopped work
}

func startSwapper(h *Heap) *swapper {
	s := &swapper{heap: h, batch: max(h.opts.Swap.BatchSize()/h.storage.SuperblockSize(), 1), quit: make(chan struct{})}
	for range h.evictors {
		s.wake = append(s.wake, make(chan struct{}, 1))
	}
	for i := range s.wake {
		s.done.Go(func() { s.run(i) })
	}
	return s
}

// low returns the number of free superblocks below which the first goroutine starts. The margin, 1/64 of the memory or
// one batch, is what writers use up during a write. A larger one would hold fewer entries in RAM.
func (s *swapper) low() int { return s.lowFor(0) }

// lowFor is low for any of the goroutines. Each stops a batch above where it starts.
func (s *swapper) lowFor(i int) int {
	margin := max(s.heap.storage.Len()/64, s.batch)
	return s.heap.spare + margin - margin*i/len(s.wake)
}

// high returns the most superblocks that the goroutines leave free. The last turn of each may overshoot by a batch.
func (s *swapper) high() int { return s.low() + (1+len(s.wake))*s.batch }

// HasRoomFor reports whether a block of size bytes can be had without anything being swapped out for it, now or soon.
func (h *Heap) HasRoomFor(size int) bool {
	_, runLen := h.classes.shape(size)
	margin := h.spare
	if h.swapper != nil {
		margin = h.swapper.high()
	}
	return h.storage.Free() >= margin+runLen
}

// poke starts as many goroutines as the shortage of memory calls for.
func (s *swapper) poke() {
	for i, free := 0, s.heap.storage.Free(); i < len(s.wake) && free < s.lowFor(i); i++ {
		select {
		case s.wake[i] <- struct{}{}:
		default:
		}
	}
}

func (s *swapper) run(i int) {
	work := func() error {
		s.work(i)
		return nil
	}
	for {
		select {
		case <-s.quit:
			return
		case <-s.wake[i]:
			// An error means that a repair could not start, which each writer will hear for itself.
			_ = s.heap.peers.RunWithRetry(work)
		}
	}
}

func (s *swapper) work(i int) {
	working, turned := s.heap.evictors[i].swapping, &s.heap.hdr.swapper.turned
	if !working.TryLock() {
		return
	}
	defer turned.Signal()
	defer working.Unlock()
	for s.turn(i) {
		turned.Signal()
	}
}

// turn frees one batch, and reports whether to go on.
func (s *swapper) turn(i int) bool {
	e := s.heap.lockEvictorOrAbandon()
	defer e.unlock()
	select {
	case <-s.quit:
		return false
	default:
	}
	if s.heap.storage.Free() >= s.lowFor(i)+s.batch {
		return false
	}
	return e.freeSome(s.batch)
}

// running reports whether any process's swapper is at work.
func (s *swapper) running() bool {
	return slices.ContainsFunc(s.heap.evictors, func(e *Eviction) bool { return e.swapping.Held() })
}

// await allocates from what the swapper frees in its next few turns. A caller that queued for an eviction lock
// instead would hold the swapper up, and write small batches. Other callers may take all that is freed, so after
// four turns it gives up, and the caller makes room itself. The wait can abandon the call.
func (s *swapper) await(size int, area Area) (blockstack.Ref, bool) {
	if _, runLen := s.heap.classes.shape(size); area == Resident || runLen > s.batch {
		return 0, false
	}
	for range 4 {
		turns, running := s.heap.hdr.swapper.turned.Count(), s.running()
		if running && s.heap.storage.Free() < s.low() {
			s.waitForTurnOrAbandon(turns)
		}
		ref, ok := s.heap.TryAlloc(size, area)
		if ok || !running {
			return ref, ok
		}
	}
	return 0, false
}

func (s *swapper) waitForTurnOrAbandon(turns uint32) {
	s.listening.Lock()
	defer s.listening.Unlock()
	s.heap.hdr.swapper.turned.WaitOrAbandon(s.heap.peers, turns)
}

func (s *swapper) stop() {
	close(s.quit)
	s.done.Wait()
}
