package blockstack

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/build"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// Key is the state of an active block that is never pinned or swapped. The bits that would count its
// pins hold a random number instead, so a holder of an old Key cannot free the block's next life.
type Key uint32

// NewKey makes a Key from the low 29 bits of a number.
func NewKey(n uint32) Key { return Key(state(n<<3) | taken | state(Active)) }

// Latch is a block's state, for a holder of its Key.
type Latch uint32

// LatchOf returns where a block's Latch is. The place is safe to look at even after the block has gone.
func (t *Table) LatchOf(r Ref) virtmem.Offset { return region.OffsetOf(t.mem, t.find(r).word) }

// Grant makes a block that is pinned once active under a key, in exchange for its pin.
func (l *Latch) Grant(k Key) {
	if build.Race {
		atomic.StoreUint32((*uint32)(l), uint32(k))
		return
	}
	*l = Latch(k)
}

// Opens reports whether the block is active under the key.
func (l *Latch) Opens(k Key) bool { return Key(region.Peek((*uint32)(l))) == k }

// Revoke undoes Grant, unless the block is not active under the key.
func (l *Latch) Revoke(k Key) bool {
	return l.Opens(k) && atomic.CompareAndSwapUint32((*uint32)(l), uint32(k), uint32(popped(0)))
}

// RevokeAlone is Revoke without an atomic instruction. Two at once could both succeed.
func (l *Latch) RevokeAlone(k Key) bool {
	ok := l.Opens(k)
	if ok {
		l.Grant(Key(popped(0)))
	}
	return ok
}
