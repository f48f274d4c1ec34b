// Package lock has locks that live in a region.
package lock

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/region"
)

const (
	free      = 0
	held      = 1
	contended = 2 // held, and someone may be asleep on the word

	spins  = 64
	yields = 32
)

// Mutex is a lock of one word for short sections: no I/O and no callbacks.
// A waiter spins, then yields, then sleeps. The zero value is unlocked.
type Mutex struct{ word atomic.Uint32 }

// TryLock takes the lock if it is free.
func (m *Mutex) TryLock() bool { return m.word.CompareAndSwap(free, held) }

// Lock takes the lock.
func (m *Mutex) Lock() {
	if !m.TryLock() {
		m.wait()
	}
}

func (m *Mutex) wait() {
	for i := range spins + yields {
		if i < spins {
			region.Pause()
		} else {
			runtime.Gosched()
		}
		if m.word.Load() == free && m.TryLock() {
			return
		}
	}
	sleepers <- struct{}{}
	for m.word.Swap(contended) != free {
		if !sleep(&m.word, contended) {
			// Give up the seat now and then: the holder may need one for another lock.
			<-sleepers
			sleepers <- struct{}{}
		}
	}
	<-sleepers
}

// sleepers bounds the threads asleep in the kernel. The runtime ends a process
// that has 10,000 threads, and there can be more waiting goroutines than that.
var sleepers = make(chan struct{}, 128)

// Unlock releases the lock.
func (m *Mutex) Unlock() {
	if m.word.Swap(free) == contended {
		wake(&m.word)
	}
}

// Duty is the right to do a long job, I/O included, that one caller does at a
// time. Goroutines queue in their own process, so waiting costs no thread.
type Duty struct {
	queue sync.Mutex
	word  *Mutex
}

// NewDuty returns a Duty on a lock word in a region.
func NewDuty(word *Mutex) *Duty { return &Duty{word: word} }

// Lock waits for the duty.
func (d *Duty) Lock() {
	d.queue.Lock()
	d.word.Lock()
}

// TryLock takes the duty if nobody has it.
func (d *Duty) TryLock() bool {
	if !d.queue.TryLock() {
		return false
	}
	if !d.word.TryLock() {
		d.queue.Unlock()
		return false
	}
	return true
}

// Unlock gives the duty up.
func (d *Duty) Unlock() {
	d.word.Unlock()
	d.queue.Unlock()
}
