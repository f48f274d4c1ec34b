package memcache

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/inplace"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	stateKey = "v001" // four bytes, which aligns the value; it changes with the layout
)

// state is what all the servers of a store have in common. It lies in the store, where a command can read it with one load.
type state struct {
	flushDue atomic.Int64
	// casBase is added to versions, which start again in a store that starts empty.
	// Without it, a cas unique from before a restart could match another value.
	casBase atomic.Uint64
}

// openState returns the store's state, which may be used for as long as the anchor is reachable.
func openState(store *kv.Store) (st *state, anchor *virtmem.Anchor, err error) {
	kind, anchor, err := store.InPlace(inplace.Memcache)
	if err != nil {
		return nil, nil, err
	}
	if _, err := kind.SetIfAbsent([]byte(stateKey), make([]byte, region.SizeOf[state]()), 0); err != nil {
		return nil, nil, err
	}
	err = kind.View([]byte(stateKey), func(value []byte) error {
		st = region.At[state](value, 0)
		st.casBase.CompareAndSwap(0, 1+entropy.Uint64()%(1<<62)) // some clients keep a unique in a signed integer
		return nil
	})
	return st, anchor, err
}
