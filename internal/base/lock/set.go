package lock

import (
	"github.com/swapcache/swapcache/internal/base/holdtime"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
)

// Set is a LongMutex for each of several workers. A job that can run beside others takes any one lock, and with it that
// worker's state. A job that must run alone takes them all. The holder of one must release it before it asks for all.
type Set struct {
	locks []*LongMutex
	timed holdtime.Lock
	hold  holdtime.Hold // guarded by all the locks
}

// NewSet returns a Set on lock words in a region. The time for which all are held counts under timed.
func NewSet(words []*Mutex, g *peers.Group, timed holdtime.Lock) *Set {
	s := new(Set)
	for _, word := range words {
		s.locks = append(s.locks, NewLongMutex(word, g))
	}
	if len(words) == 1 {
		s.locks[0].Timed = timed
	} else {
		s.timed = timed
	}
	return s
}

// TryLockAnyOrAbandon takes the lowest lock that is free, if there is one, and returns its number.
func (s *Set) TryLockAnyOrAbandon() (int, bool) {
	for i, m := range s.locks {
		if locked := m.TryLockOrAbandon(); locked {
			return i, true
		}
	}
	return 0, false
}

// LockAnyOrAbandon takes one lock, and returns its number.
func (s *Set) LockAnyOrAbandon() int {
	if len(s.locks) > 1 { // with one lock, trying first would only jump the queue
		if i, ok := s.TryLockAnyOrAbandon(); ok {
			return i
		}
	}
	i := region.Shard() % len(s.locks)
	s.locks[i].LockOrAbandon()
	return i
}

// Unlock releases one lock.
func (s *Set) Unlock(i int) { s.locks[i].Unlock() }

// LockAllOrAbandon takes every lock, in order.
func (s *Set) LockAllOrAbandon() {
	taken := 0
	defer func() {
		if taken < len(s.locks) { // the call is being abandoned
			s.unlockFirst(taken)
		}
	}()
	for _, m := range s.locks {
		m.LockOrAbandon()
		taken++
	}
	s.hold = s.timed.Begin()
}

// UnlockAll undoes LockAllOrAbandon.
func (s *Set) UnlockAll() {
	s.hold.End()
	s.unlockFirst(len(s.locks))
}

func (s *Set) unlockFirst(n int) {
	for i := n - 1; i >= 0; i-- {
		s.locks[i].Unlock()
	}
}

// Reset frees every lock, whoever has it. It is for a repair.
func (s *Set) Reset() {
	for _, m := range s.locks {
		m.word.Reset()
	}
}
