package blockmgr

import (
	"iter"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/crash"
	"github.com/swapcache/swapcache/internal/lock"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// deque is a ring of superblocks: the tail is the one before the head.
type deque struct {
	head  atomic.Uint32 // 1 + the superblock, or 0
	roomy atomic.Int32  // nodes that are not filed as full
	mu    lock.Mutex    // guards changes to the above, and the ring's nodes
	_     [region.LineSize - 12]byte
}

// node is a superblock's place in a deque.
type node struct {
	label      atomic.Uint32 // of the manager whose lock guards the rest; 0 while in no deque
	prev, next virtmem.Superblock
	full       bool // filed with the full ones
}

func (m *Manager) lock() { m.deque.mu.Lock(m.set.peers) }

func (m *Manager) head() (virtmem.Superblock, bool) {
	h := m.deque.head.Load()
	return virtmem.Superblock(h - 1), h != 0
}

func (m *Manager) setHead(sb virtmem.Superblock) { m.deque.head.Store(uint32(sb) + 1) }

func (m *Manager) holds(sb virtmem.Superblock) bool {
	return blockstack.Label(m.set.nodes[sb].label.Load()) == m.label
}

// link files sb at the tail if it is full, and otherwise as near the front as
// it can go without taking the place of a head that has room.
func (m *Manager) link(sb virtmem.Superblock) {
	nodes := m.set.nodes
	n := &nodes[sb]
	n.label.Store(uint32(m.label))
	if n.full = m.set.stacks.Stack(sb).Free() == 0; !n.full {
		m.deque.roomy.Add(1)
	}
	head, ok := m.head()
	if !ok {
		n.prev, n.next = sb, sb
		m.setHead(sb)
		return
	}
	n.next = head
	if !n.full && !nodes[head].full {
		n.next = nodes[head].next
	}
	n.prev = nodes[n.next].prev
	nodes[n.prev].next, nodes[n.next].prev = sb, sb
	if !n.full && nodes[head].full {
		m.setHead(sb)
	}
}

func (m *Manager) unlink(sb virtmem.Superblock) {
	nodes := m.set.nodes
	n := &nodes[sb]
	if !n.full {
		m.deque.roomy.Add(-1)
	}
	nodes[n.prev].next = n.next
	crash.RingOpen.Pass()
	nodes[n.next].prev = n.prev
	if head, _ := m.head(); n.next == sb {
		m.deque.head.Store(0)
	} else if head == sb {
		m.setHead(n.next)
	}
	n.label.Store(0)
}

// rotate moves full superblocks from the head to the tail, and reports whether the head then has room.
func (m *Manager) rotate() bool {
	for {
		sb, ok := m.head()
		if !ok || m.set.nodes[sb].full {
			return false
		}
		if m.set.stacks.Stack(sb).Free() > 0 {
			return true
		}
		m.set.nodes[sb].full = true
		m.deque.roomy.Add(-1)
		m.setHead(m.set.nodes[sb].next)
	}
}

// all yields the superblocks from head to tail.
func (m *Manager) all() iter.Seq[virtmem.Superblock] {
	return func(yield func(virtmem.Superblock) bool) {
		head, ok := m.head()
		for sb := head; ok && yield(sb); ok = sb != head {
			sb = m.set.nodes[sb].next
		}
	}
}
