package kv

import (
	"sync"
	"time"
)

const (
	// maintenanceInterval is how often a store looks for work that no call would do. A look that finds none costs microseconds.
	maintenanceInterval = time.Second
	// maxSweepTime is how long one round sweeps, so that a long sweep does not put off the round's other work.
	maxSweepTime = maintenanceInterval
)

// maintainer is the goroutine that does the work that no call would: sweeping expired entries, shrinking the index,
// giving back memory and disk space, collecting what dead processes have leaked, and syncing a durable store.
type maintainer struct {
	quit, done           chan struct{}
	woken                chan struct{} // there is something to collect
	nextCensus, nextWalk time.Time
	// working is held for each round, and by Check, which needs the store to stand still. It comes before all other locks.
	working sync.Mutex
}

func (s *Store) startMaintenance() {
	m := &s.maintainer
	m.quit, m.done = make(chan struct{}), make(chan struct{})
	// Rounds go by the store's own clock, so that none happens while a test holds that still.
	source := s.storage.Seams().Clock
	last := source.Monotonic()
	go func() {
		defer close(m.done)
		timer := time.NewTimer(maintenanceInterval)
		defer timer.Stop()
		for {
			select {
			case <-m.quit:
				return
			case <-m.woken:
				s.collectNow()
				continue
			case <-timer.C:
			}
			now := source.Monotonic()
			if now-last >= maintenanceInterval {
				last = now
				for unfinished := true; unfinished; {
					unfinished = s.maintain()
				}
			}
			timer.Reset(maintenanceInterval)
		}
	}()
}

// wake has the goroutine collect what a repair or a large object has left, without waiting for its next round.
func (m *maintainer) wake() {
	select {
	case m.woken <- struct{}{}:
	default:
	}
}

func (s *Store) collectNow() {
	s.maintainer.working.Lock()
	defer s.maintainer.working.Unlock()
	s.collect()
	s.collectObjects()
}

// releaseDead drops the references of the processes that have died idle.
func (s *Store) releaseDead() {
	if s.peers.HasDeadHolders() {
		s.inBackground(func() { s.peers.ReleaseDead() })
	}
}

// stop waits for the goroutine. The gate must be shut, which is what cuts a round short.
func (m *maintainer) stop() {
	close(m.quit)
	<-m.done
}

// maintain is one round. It reports whether it ran out of time with more to sweep.
//
// It looks for each kind of work before it makes a call for it, because a shared store
// needs a repair if a process is killed inside a call.
func (s *Store) maintain() (unfinished bool) {
	s.maintainer.working.Lock()
	defer s.maintainer.working.Unlock()
	if s.gate.Closed() {
		return false
	}
	s.releaseDead()
	s.collect()
	s.collectObjects()
	unfinished = s.sweepExpired()
	if s.pool.Sparse() {
		s.inBackground(func() { s.pool.TrimInSteps(s.gate.Closed) })
	}
	if s.peers == nil {
		s.inBackground(func() { s.heap.GiveBack(false, s.gate.Closed) })
	}
	if s.disk != nil && s.disk.NeedsMaintenance() {
		s.inBackground(s.maintainDisk)
	}
	s.syncInBackground()
	return unfinished
}

// inBackground runs work as one call on the store. It ignores the error. That can only be that the store is closing,
// that a repair could not start, or that the live bitmap has failed, and the application's own calls will report each
// of those.
func (s *Store) inBackground(work func()) {
	_ = s.callWithRetry(func() error {
		work()
		return s.awaitLiveMap() // here, where no lock is held, rather than in the next step
	})
}

// sweepExpired drops expired entries, a superblock and a segment in each call. It reports whether it ran out of time.
func (s *Store) sweepExpired() (unfinished bool) {
	if !s.heap.SweepDue() {
		return false
	}
	processes, err := s.Processes()
	if err != nil {
		return false
	}
	for start := time.Now(); time.Since(start) < maxSweepTime; {
		swept := false
		s.inBackground(func() { swept = s.heap.Sweep(max(len(processes), 1)) })
		if !swept {
			return false
		}
	}
	return true
}

func (s *Store) syncInBackground() {
	if s.opts.Durable && !s.disk.Stalled() {
		s.inBackground(func() { _ = s.sync(false) }) // it has been logged, and the next Flush will know
	}
}

func (s *Store) maintainDisk() {
	_ = s.heap.Exclusive(func() error {
		s.disk.Maintain()
		return nil
	})
}

// giveBackMemory shrinks the index and returns the free RAM to the system, without waiting to see whether it is used again.
// It is for the end of a call that has removed many entries.
func (s *Store) giveBackMemory() {
	s.pool.TrimInSteps(s.gate.Closed)
	s.heap.GiveBack(true, s.gate.Closed)
}
