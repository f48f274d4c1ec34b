package blockmgr

import (
	"fmt"

	"github.com/swapcache/swapcache/virtmem"
)

// Rebuild is the sweep of a repair by mark and sweep. Once the blocks that stay are marked, it rebuilds every free
// stack, files the superblocks that are in use, and gives the rest back to the Storage. Nothing may be using them.
func (s *Set) Rebuild() { s.rebuild(s.stacks.Restack) }

// Relink is Rebuild that leaves the free stacks as they are, but for those that are sealed.
func (s *Set) Relink() {
	s.rebuild(func(sb virtmem.Superblock) bool {
		stack := s.stacks.Stack(sb)
		if stack.SealIfEmpty() {
			s.stacks.Retire(sb)
			return false
		}
		return !stack.Sealed() || s.stacks.Restack(sb)
	})
}

// rebuild calls restack on each superblock, which reports whether it is in use.
func (s *Set) rebuild(restack func(virtmem.Superblock) bool) {
	for i := range s.managers {
		d := s.managers[i].deque
		d.mu.Reset()
		d.growing.Reset()
		d.head.Store(0)
		d.withRoom.Store(0)
	}
	s.storage.Rebuild(func(yield func(virtmem.Run) bool) {
		for sb := range virtmem.Superblock(s.storage.Len()) {
			s.nodes[sb].label.Store(0)
			if used := restack(sb); !used {
				continue
			}
			s.managers[s.stacks.Stack(sb).Label()-1].link(sb)
			if !yield(s.stacks.Run(sb)) {
				return
			}
		}
	})
}

// Check verifies the deques against the stacks and the storage, and the blocks' pins against the map.
// Nothing may be using them.
func (s *Set) Check(pins map[virtmem.Offset]int) error {
	filed := 0
	for i := range s.managers {
		n, err := s.managers[i].check(pins)
		if err != nil {
			return fmt.Errorf("blockmgr: manager %d: %w", i, err)
		}
		filed += n
	}
	if taken := s.storage.Len() - s.storage.Free(); taken != filed {
		return fmt.Errorf("blockmgr: %d superblocks are taken, but the deques hold %d", taken, filed)
	}
	return s.storage.Check()
}

// check returns the number of superblocks that m holds.
func (m *Manager) check(pins map[virtmem.Offset]int) (int, error) {
	nodes, held, withRoom, pastFull := m.set.nodes, 0, 0, false
	for sb := range m.all() {
		n, stack := &nodes[sb], m.set.stacks.Stack(sb)
		switch {
		case held > len(nodes) || nodes[n.next].prev != sb:
			return 0, fmt.Errorf("the ring is broken at superblock %d", sb)
		case !m.holds(sb) || stack.Label() != m.label || !m.set.storage.Taken(sb):
			return 0, fmt.Errorf("superblock %d is not its own", sb)
		case n.full && stack.Free() > 0, pastFull && !n.full:
			return 0, fmt.Errorf("superblock %d has room, but is among the full ones", sb)
		case held > 0 && stack.Used() == 0:
			return 0, fmt.Errorf("superblock %d is empty, but was kept", sb)
		}
		if err := m.set.stacks.Check(sb, pins); err != nil {
			return 0, err
		}
		pastFull = n.full
		if !n.full {
			withRoom++
		}
		held += int(m.set.stacks.Run(sb).Len)
	}
	if count := int(m.deque.withRoom.Load()); count != withRoom {
		return 0, fmt.Errorf("%d superblocks are filed as having room, but the count is %d", withRoom, count)
	}
	return held, nil
}
