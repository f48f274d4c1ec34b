package lock

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
)

const (
	// The states of a Mutex.
	free      = 0
	held      = 1
	contended = 2 // held, and someone may be asleep on the word

	// A waiter tries this many times with a processor pause in between, and then this many times with a yield to the
	// Go scheduler, before it sleeps. More tries burn processor time, and fewer cost system calls for a lock that was
	// about to be released.
	spins  = 64
	yields = 32
)

// Mutex is a three-state futex lock of one word, for short critical sections without I/O or callbacks. A waiter
// spins, then yields, then sleeps in the kernel. It is not fair. The zero value is unlocked.
type Mutex struct{ word atomic.Uint32 }

// TryLock takes the lock if it is free.
func (m *Mutex) TryLock() bool { return m.word.CompareAndSwap(free, held) }

// LockOrAbandon takes the lock, unless the call is abandoned as it waits.
func (m *Mutex) LockOrAbandon(g *peers.Group) {
	if !m.TryLock() {
		m.waitOrAbandon(g)
	}
}

// waitOrAbandon is the slow path of LockOrAbandon. It returns with the lock held.
func (m *Mutex) waitOrAbandon(g *peers.Group) {
	for i := range spins + yields {
		if i < spins {
			region.Pause()
		} else {
			runtime.Gosched()
		}
		if m.word.Load() != free {
			continue // a load, unlike a failed compare-and-swap, leaves the cache line shared
		}
		if m.TryLock() {
			return
		}
	}
	g.AbandonIfBroken()
	sleepPermits <- struct{}{}
	for timeout := firstSleep; ; {
		// The swap takes the lock if it is free, and otherwise tells the holder to wake a sleeper.
		if m.word.Swap(contended) == free {
			break
		}
		if !sleep(&m.word, contended, timeout) {
			// Return the permit after each timeout. The lock's holder may need one to wait for
			// another lock, and PollOrAbandon may not return.
			timeout = nextSleep(timeout)
			<-sleepPermits
			g.PollOrAbandon()
			sleepPermits <- struct{}{}
		}
	}
	<-sleepPermits
}

// firstSleep is how long a waiter sleeps before it first wakes to look for dead processes.
const firstSleep = 2 * time.Millisecond

// nextSleep returns the timeout that follows one that has run out. It grows to 64 ms, so that hundreds of waiters can
// poll without using much processor time, but slowly, so that a death is noticed within a quarter of the time waited.
func nextSleep(timeout time.Duration) time.Duration {
	if len(sleepPermits) == cap(sleepPermits) {
		return firstSleep // other goroutines may be waiting for a permit, so return it soon
	}
	return min(timeout+timeout/4, 64*time.Millisecond)
}

// BackOffOrAbandon pauses between the tries of a caller that waits for either of two things, and so cannot sleep on
// one futex. It yields for the first tries. After that it sleeps, for up to 5 ms, and looks for dead processes.
func BackOffOrAbandon(g *peers.Group, tries int) {
	if tries < spins {
		runtime.Gosched()
		return
	}
	time.Sleep(time.Duration(min(tries, 500)) * 10 * time.Microsecond)
	g.PollOrAbandon()
}

// sleepPermits is a semaphore that bounds the goroutines asleep on a Mutex: a send takes a permit, and a receive
// returns it. Each such goroutine occupies a thread, and the Go runtime ends a process that has 10,000 threads.
// Waiters without a permit block on the channel, which takes no thread.
var sleepPermits = make(chan struct{}, 128)

// Unlock releases the lock.
func (m *Mutex) Unlock() { m.release() }

// release unlocks m, and reports whether that woke a waiter.
func (m *Mutex) release() bool { return m.word.Swap(free) == contended && wake(&m.word, 1) }

// Held reports whether anyone has the lock.
func (m *Mutex) Held() bool { return m.word.Load() != free }

// Reset frees the lock whoever has it. It is for a repair.
func (m *Mutex) Reset() { m.word.Store(free) }
