package lock

import (
	"sync"
	"time"

	"github.com/swapcache/swapcache/internal/base/holdtime"
	"github.com/swapcache/swapcache/internal/peers"
)

// LongMutex is a lock for a long job, which may include I/O. It has two levels: a process's goroutines queue on a
// sync.Mutex, where waiting takes no thread, and only the first of them competes with other processes for a Mutex in
// the region.
//
// A holder that is abandoned runs its deferred Unlock with the job half done. The next holder must not see that
// state, so after taking the lock it checks whether the region is broken, and if so is abandoned too.
type LongMutex struct {
	Timed holdtime.Lock // what the time for which it is held counts under, if anything

	queue sync.Mutex
	word  *Mutex
	peers *peers.Group

	otherWaited bool          // another process was waiting at the last Unlock; guarded by queue
	hold        holdtime.Hold // likewise
}

// NewLongMutex returns a LongMutex on a lock word in a region.
func NewLongMutex(word *Mutex, g *peers.Group) *LongMutex { return &LongMutex{word: word, peers: g} }

// LockOrAbandon takes the lock, unless the call is abandoned.
func (m *LongMutex) LockOrAbandon() {
	m.queue.Lock()
	m.finishLock(func() bool {
		// Check before waiting, or each goroutine in the queue would have to wait in turn to learn of a death.
		m.peers.AbandonIfBroken()
		// If the last Unlock woke another process, give that one a moment to take the lock. Otherwise
		// a process that locks again at once would always win, and starve the one that has to wake up.
		for i := 0; m.otherWaited && i < 4 && m.word.word.Load() == free; i++ {
			time.Sleep(50 * time.Microsecond)
		}
		m.word.LockOrAbandon(m.peers)
		return true
	})
}

// TryLockOrAbandon takes the lock if it is free, and reports whether it did. It never waits, but it abandons the call
// if it gets the lock of a broken region.
func (m *LongMutex) TryLockOrAbandon() bool {
	if !m.queue.TryLock() {
		return false
	}
	return m.finishLock(m.word.TryLock)
}

// finishLock takes the word in the region by calling lock. The caller holds the queue, which finishLock releases if
// lock fails or the call is abandoned. If the call is abandoned with the word held, the repair resets the word.
func (m *LongMutex) finishLock(lock func() bool) (ok bool) {
	defer func() {
		if !ok {
			m.queue.Unlock()
		}
	}()
	if !lock() {
		return false
	}
	m.peers.AbandonIfBroken()
	m.hold = m.Timed.Begin()
	return true
}

// Unlock releases the lock.
func (m *LongMutex) Unlock() {
	m.hold.End()
	m.otherWaited = m.word.release()
	m.queue.Unlock()
}
