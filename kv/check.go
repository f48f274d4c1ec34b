package kv

import (
	"errors"
	"fmt"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/swap"
)

// Check verifies that the index, the allocator and the disk's tables agree with
// each other, down to each block. It reads no file. No other call may be in flight.
func (s *Store) Check() error {
	pass, ok := s.gate.Enter()
	if !ok {
		return ErrClosed
	}
	defer s.gate.Leave(pass)
	return s.heap.Check(func(blocks int) error {
		return errors.Join(s.pool.Check(), s.checkBlocks(blocks), s.checkRecords())
	})
}

// checkBlocks verifies that the slots in RAM lead to the active blocks, one to one.
func (s *Store) checkBlocks(active int) error {
	slots := 0
	for k := range s.allKinds {
		for c := range k.index.All {
			if c.Entry().OnDisk() {
				continue
			}
			slots++
			if err := k.checkBlock(c); err != nil {
				return fmt.Errorf("kv: kind %d: block at %d: %w", k.owner, c.Entry().Ref().Offset(), err)
			}
		}
	}
	if slots != active {
		return fmt.Errorf("kv: %d blocks are active, but %d slots lead to blocks", active, slots)
	}
	return nil
}

func (k *Kind) checkBlock(c *index.Cursor) error {
	s, ref := k.store, c.Entry().Ref()
	if !s.blocks.Valid(ref) || !s.blocks.Tagged(ref).Is(blockstack.Active) {
		return errors.New("it is not active")
	}
	e := s.entry(ref)
	size := e.len()
	if _, clean := s.home(c.Entry()); clean {
		size += homeSize
	}
	if size > len(s.blocks.Bytes(ref)) || e.owner() != k.owner || !c.Has(s.hash(e.key())) {
		return errors.New("it does not hold its slot's entry")
	}
	return nil
}

func (s *Store) checkRecords() error {
	if s.disk == nil {
		return nil
	}
	return s.disk.Check(func(yield func(swap.Owner, swap.Loc) bool) {
		for k := range s.allKinds {
			for c := range k.index.All {
				if loc, ok := s.home(c.Entry()); ok && !yield(k.owner, loc) {
					return
				}
			}
		}
	})
}
