package kv

import (
	"time"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// Kind is one table of keys. It is safe for concurrent use. Once any process has dropped it, its methods return ErrDropped.
type Kind struct {
	store *Store
	index *index.Table
	row   *kindRow
	owner swap.Owner
	name  string
	opts  KindOptions

	defaultTTL time.Duration

	swaps   bool // it has a file
	inPlace bool // see Store.InPlace
	// overwrites says that a value may be replaced in its own block. A kill would tear it, so not in a shared store.
	overwrites bool
}

func (k *Kind) dropped() bool { return !k.index.Listed() }

// Len returns the number of entries in both tiers. One that has expired counts until it is met or swept.
func (k *Kind) Len() (n int64, err error) {
	pass, ok := k.store.gate.Enter()
	if !ok {
		return 0, k.store.errClosed()
	}
	defer k.store.gate.Leave(pass)
	n = k.index.Len()
	if k.dropped() { // checked afterwards, because the count of a table that was being freed is garbage
		return 0, ErrDropped
	}
	return n, nil
}

func (s *Store) hash(key []byte) index.Hash {
	return index.Hash(s.hasher.Sum(key))
}

func (s *Store) entryAt(ref blockstack.Ref) rawEntry { return rawEntry(s.mem[ref.Offset():]) }

// recordOf returns the record that holds an entry's value, if the disk has one: the swapped entry itself, or a clean
// block's disk copy. The entry's stripe must be locked.
func (s *Store) recordOf(place index.Place) (swap.Loc, bool) {
	if place.OnDisk() {
		return place.Loc(), true
	}
	if s.disk == nil || s.blocks.Tagged(place.Ref()).Is(blockstack.Dirty) {
		return 0, false
	}
	return s.entryAt(place.Ref()).diskCopy(), true
}

// blockLen returns the size of block that an entry needs. If the kind swaps, that includes the field for the disk copy.
func (k *Kind) blockLen(size int) int {
	if k.swaps {
		return size + diskCopySize
	}
	return size
}
