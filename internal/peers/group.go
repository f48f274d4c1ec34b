package peers

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/shm"
)

// Max is the most processes that can share a region.
const Max = 256

// ID identifies one process from its Join until it leaves or dies. It is never zero, and is never given out again.
//
//	bits 0-7   its slot
//	bits 8-63  how many processes had joined by then, itself included
type ID uint64

// Slot returns the process's place, which goes to another after it has left.
func (id ID) Slot() uint8 { return uint8(id) }

// lockByte returns the byte of the shared file that the process keeps locked for as long as it lives.
func (id ID) lockByte() shm.Byte { return shm.Admin + 1 + shm.Byte(id.Slot()) }

// Header is a Group's state in the region, beside the shards and the references.
type Header struct {
	state atomic.Uint32
	_     [2*region.LineSize - 4]byte

	polled  atomic.Int64 // when some process last searched for dead ones, in Unix nanoseconds
	joined  uint64       // how many processes have ever joined; guarded by the admin lock
	repairs atomic.Int64
	slots   [Max]struct {
		id         atomic.Uint64 // 0 while free. Set after the slot's byte is locked, and cleared before it is unlocked
		pid, since atomic.Int64
		departing  atomic.Bool // the process has called Depart
	}
}

// The bits of the state. While any is set, RunWithRetry lets no call in.
const (
	paused = 1 << iota // a process is in Pause: calls in flight run to their end
	broken             // a repair is needed: calls in flight are abandoned at their next wait
	torn               // see SetTorn
)

// Shard counts the calls in flight and the references of some of one process's goroutines. Each process has several,
// a cache line each, so that its goroutines seldom contend for one.
//
//	bits 0-31   calls in flight
//	bits 32-63  references
type Shard struct {
	count atomic.Int64
	_     [region.LineSize - 8]byte
}

const (
	oneCall      = 1
	oneReference = 1 << 32
)

// Group is one process's view of all that share a region.
type Group struct {
	file       *shm.File
	hdr        *Header
	shards     []Shard // of every slot
	references []Reference
	repair     func() // rebuilds the layers above; given to Join

	unpin     func(region.Offset) // see ReleaseWith
	leaky     func() bool         // likewise
	releasing sync.Mutex          // held by ReleaseDead, before any lock in the region that unpin takes

	self      ID
	ownShards []Shard // this process's part of shards; the length is a power of two

	// The admin lock is adminMu and then the file's Admin byte. The byte excludes only other processes.
	adminMu sync.Mutex
	// exclusive is set while this process runs a repair or a pause, whose own code must not be abandoned.
	exclusive atomic.Bool
	// lost is set by MarkLost.
	lost atomic.Bool
}

// New returns a Group for this process to Join. The length of shards must be Max times a power of two.
func New(file *shm.File, hdr *Header, shards []Shard, references []Reference) *Group {
	return &Group{file: file, hdr: hdr, shards: shards, references: references}
}

func (g *Group) shardsOf(id ID) []Shard {
	n := len(g.shards) / Max
	return g.shards[int(id.Slot())*n:][:n]
}

// Join repairs the region if a death calls for that, and then takes a slot. The caller holds the Admin byte.
//
// repair is called for this and every later repair that this process makes. It must rebuild all derived state, and
// must reset the region's locks rather than wait for them, because their holders may be dead.
func (g *Group) Join(repair func()) error {
	g.repair = repair
	g.detectDeaths(g.unpin == nil || !g.hasRoom())
	g.repairIfBroken()
	// A process that died idle needs no repair, but it still occupies a slot.
	for id := range g.dead {
		if !g.busyOrHolding(id) {
			g.hdr.slots[id.Slot()].id.Store(0)
		}
	}
	for i := range g.hdr.slots {
		slot, id := &g.hdr.slots[i], ID((g.hdr.joined+1)<<8|uint64(i))
		if slot.id.Load() != 0 {
			continue
		}
		if ok, err := g.file.TryLock(id.lockByte()); err != nil {
			return fmt.Errorf("lock %s: %w", g.file.Path(), err)
		} else if !ok {
			continue // its last holder is still leaving
		}
		g.hdr.joined++
		slot.departing.Store(false)
		slot.pid.Store(int64(os.Getpid()))
		slot.since.Store(time.Now().UnixNano())
		slot.id.Store(uint64(id))
		g.self, g.ownShards = id, g.shardsOf(id)
		return nil
	}
	return fmt.Errorf("%s has %d processes attached, which is the most that it can; close one first", g.file.Path(), Max)
}

// hasRoom reports whether any slot is free.
func (g *Group) hasRoom() bool {
	for i := range g.hdr.slots {
		if g.hdr.slots[i].id.Load() == 0 {
			return true
		}
	}
	return false
}

// Depart announces that this process is closing and will make no more calls. Each process calls it before Deserted,
// so when several close at once, at least one of them finds that it is the last, and saves the store.
func (g *Group) Depart() { g.hdr.slots[g.self.Slot()].departing.Store(true) }

// Deserted reports whether every living process has called Depart. Inside a Pause a true answer stays true, because
// no process can join. It is false after MarkLost, since there is then nothing for the last process to save.
func (g *Group) Deserted() bool {
	if g.lost.Load() {
		return false
	}
	for p := range g.Living {
		if !g.hdr.slots[p.ID.Slot()].departing.Load() {
			return false
		}
	}
	return true
}

// MarkLost records that the region's contents have gone, as when its file is truncated, so nothing may be saved from
// it.
func (g *Group) MarkLost() { g.lost.Store(true) }

// Leave frees this process's slot, just before the file is closed. If the process is still busy or holds references,
// the slot stays occupied, so that the others take the close for a death.
func (g *Group) Leave() {
	if g != nil && g.self != 0 && !g.busyOrHolding(g.self) {
		g.hdr.slots[g.self.Slot()].id.Store(0)
	}
}

// Self returns this process's ID. In a private region that is the ID of a first process in slot 0.
func (g *Group) Self() ID {
	if g == nil {
		return Max
	}
	return g.self
}

// Repairs returns how often the region has been rebuilt.
func (g *Group) Repairs() int64 {
	if g == nil {
		return 0
	}
	return g.hdr.repairs.Load()
}

// Process is a member of a Group.
type Process struct {
	ID    ID
	PID   int // as it sees itself; for people to read, since two containers can have the same
	Since time.Time
}

// Living yields the processes that are alive.
func (g *Group) Living(yield func(Process) bool) {
	for i := range g.hdr.slots {
		slot := &g.hdr.slots[i]
		p := Process{ID(slot.id.Load()), int(slot.pid.Load()), time.Unix(0, slot.since.Load())}
		if p.ID != 0 && !g.lockDropped(p.ID) && ID(slot.id.Load()) == p.ID && !yield(p) {
			return
		}
	}
}

// Alive reports whether a process still has its slot.
func (g *Group) Alive(id ID) bool {
	if g == nil || id == 0 {
		return id != 0
	}
	return ID(g.hdr.slots[id.Slot()].id.Load()) == id && !g.lockDropped(id)
}

// dead yields the processes that died without leaving their slots. It reads each slot again after testing the lock,
// so that a process which left in good order in between is not taken for dead.
func (g *Group) dead(yield func(ID) bool) {
	for i := range g.hdr.slots {
		slot := &g.hdr.slots[i].id
		if id := ID(slot.Load()); id != 0 && g.lockDropped(id) && ID(slot.Load()) == id && !yield(id) {
			return
		}
	}
}

// lockDropped reports whether another process's byte is unlocked, which means that it has died or left.
func (g *Group) lockDropped(id ID) bool { return id != g.self && !g.file.Held(id.lockByte()) }

// busyOrHolding reports whether a process is inside RunWithRetry, or holds a reference.
func (g *Group) busyOrHolding(id ID) bool { return g.anyCount(id, ^0) }

// busy reports whether a process is inside RunWithRetry.
func (g *Group) busy(id ID) bool { return g.anyCount(id, oneReference-1) }

// anyCount reports whether any of a process's shards has a count in the given bits.
func (g *Group) anyCount(id ID, bits int64) bool {
	shards := g.shardsOf(id)
	for i := range shards {
		if shards[i].count.Load()&bits != 0 {
			return true
		}
	}
	return false
}
