package kv

import (
	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/swap"
)

// stripeBits gives a kind 64 write locks.
const stripeBits = 6

// Kind is one table of keys. It is a cache: once RAM and disk are full, it
// evicts. It is safe for concurrent use.
type Kind struct {
	store *Store
	index *index.Table
	file  *swap.File // nil for RAM only
	owner swap.Owner
}

func (s *Store) hash(key []byte) index.Hash {
	return index.Hash(xxhash.Sum64(key) * s.seed & s.hashMask)
}

func (s *Store) entry(ref blockstack.Ref) entry { return entry(s.mem[ref.Offset():]) }

// home returns the record that holds an entry's value, if the disk has one. Its stripe must be locked.
func (s *Store) home(e index.Entry) (swap.Loc, bool) {
	if e.OnDisk() {
		return e.Loc(), true
	}
	if s.disk == nil || s.blocks.Tagged(e.Ref()).Is(blockstack.Dirty) {
		return 0, false
	}
	return s.entry(e.Ref()).home(), true
}

// release frees the block and the record of an entry that has just left the index. Its stripe must still be locked.
func (s *Store) release(e index.Entry) {
	if loc, ok := s.home(e); ok {
		s.disk.Free(loc)
	}
	if !e.OnDisk() {
		s.heap.Free(e.Ref())
	}
}

// remove drops the entry that c is on, and counts why.
func (s *Store) remove(c *index.Cursor, why counter) {
	e := c.Entry()
	c.Remove()
	s.release(e)
	s.count(why)
}
