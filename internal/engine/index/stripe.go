package index

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
)

const (
	stripeBits = 6   // a table with that many tablets has 64 locks
	stripes    = 256 // in a pool
	// serialLease is how many serial numbers a stripe takes at once, so that writers seldom touch the pool's counter.
	serialLease = 1024
)

// stripe is a lock that guards some tablets, with their entries' blocks and records. Stripes belong to the pool rather
// than to a table. So a small table needs no memory for locks, and it is safe to lock the stripe of a table that has
// been freed.
type stripe struct {
	lock.Mutex
	count  atomic.Int64 // slots filled minus slots emptied under this lock; only the sum over all stripes means anything
	serial uint64       // the last serial number that it gave out
	inHand tabletName   // what its last holder locked it for, so that a repair knows where to look
	record swap.Loc     // see Cursor.NoteRecord
	_      [region.LineSize - 40]byte
}

// tabletName names a tablet by its table, and one of its prefixes.
type tabletName struct {
	prefix prefix
	owner  swap.Owner
}

// stripe returns the lock for the tablet w, given one of its prefixes. The choice depends on the top bits that all the
// tablet's hashes share, so it can change when the tablet splits.
func (t *Table) stripe(w tabletWord, p prefix) *stripe {
	unshared := stripeBits - min(w.depth(), stripeBits)
	return &t.pool.hdr.stripes[uint8(p>>(32-stripeBits))>>unshared<<unshared+t.firstStripe]
}

// lock locks the stripe of p, and tries again if the tablet split during the wait. It returns p's tablet, or 0 if the
// table has been freed.
func (t *Table) lock(p prefix) (*stripe, tabletWord) {
	for {
		s := t.stripe(t.lookup(p), p)
		s.LockOrAbandon(t.pool.peers)
		s.inHand = tabletName{p, t.owner}
		if w, ok := t.covers(s, p); ok {
			return s, w
		}
		s.Unlock()
	}
}

// covers returns p's tablet, and reports whether s, which is locked, is still its stripe. For a freed table it returns
// 0 and true.
func (t *Table) covers(s *stripe, p prefix) (tabletWord, bool) {
	w := t.lookup(p)
	if !t.Alive() {
		return 0, true
	}
	return w, t.stripe(w, p) == s
}

// Serial returns a number that no other call, on any table of the pool, has returned or will.
func (c *Cursor) Serial() uint64 {
	s := c.stripe
	if s.serial%serialLease == 0 {
		s.serial = c.table.pool.hdr.serial.Add(serialLease) - serialLease
	}
	s.serial++
	return s.serial
}
