package kv

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/gate"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// maxRefs leaves half of a block's pins to the calls in flight.
const maxRefs = 1 << 19

// View calls fn with the key's value where it lies, and returns fn's error. fn must
// neither change the value nor keep it. It may call the store, even for the same
// key: the value stays as it is until fn returns. A swapped value is read into RAM first.
func (k *Kind) View(key []byte, fn func(value []byte) error) error {
	h, err := k.hold(key)
	if err != nil {
		return err
	}
	defer h.release()
	return fn(k.store.entryAt(h.block).value())
}

// Ref is a counted reference to an entry. Its value stays in RAM, and as it is, through overwrite,
// delete, swapping and Close, until Release. If its process dies, the others release it.
type Ref struct {
	hold     hold
	value    []byte
	version  Version
	released atomic.Bool
}

// Acquire is View for as long as the caller likes. The caller must Release the Ref.
func (k *Kind) Acquire(key []byte) (*Ref, error) {
	h, err := k.hold(key)
	if err != nil {
		return nil, err
	}
	e := k.store.entryAt(h.block)
	return &Ref{hold: h, value: e.value(), version: e.version()}, nil
}

// Value returns the value where it lies. The caller must neither change it, nor use it after Release.
func (r *Ref) Value() []byte {
	if r.released.Load() {
		return nil
	}
	return r.value
}

// Version returns the value's version.
func (r *Ref) Version() Version { return r.version }

// Release gives the reference up, from any goroutine. A second Release does nothing.
func (r *Ref) Release() {
	if !r.released.Swap(true) {
		r.hold.release()
	}
}

// hold is a pin that outlasts the call that made it. It keeps the region mapped through Close, and the block in place
// through a repair.
type hold struct {
	store *Store
	block blockstack.Ref
	claim peers.Claim
	pass  gate.Pass
}

func (k *Kind) hold(key []byte) (hold, error) {
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return hold{}, s.errClosed()
	}
	h := hold{store: s, pass: pass}
	err := s.peers.RunWithRetry(func() (err error) {
		if err := checkKey(key); err != nil {
			return err
		}
		var outcome statID
		h.block, outcome, err = k.pinWhole(key)
		k.count(outcome)
		if err == nil {
			h.claim, err = s.registerPin(h.block, k.inPlace)
		}
		return err
	})
	if err != nil {
		s.gate.Leave(pass)
		return hold{}, err
	}
	s.gate.Lend(pass)
	crash.Referenced.Pass()
	return h, nil
}

// registerPin records a pin in the table of references, so that a repair keeps it. If a limit forbids that, it unpins
// the block and returns an error. mayUseReserve lets it take one of the table's reserved places.
func (s *Store) registerPin(block blockstack.Ref, mayUseReserve bool) (peers.Claim, error) {
	if s.blocks.Pins(block) > maxRefs {
		s.heap.Unpin(block)
		return peers.Claim{}, fmt.Errorf("swapcache: %w: the entry has %d references; release some", ErrFull, maxRefs)
	}
	claim, ok := s.peers.Hold(block.Offset(), mayUseReserve)
	if ok {
		return claim, nil
	}
	s.peers.PollOrAbandon() // a dead process may be holding some
	if released := s.peers.ReleaseDead(); released {
		if claim, ok = s.peers.Hold(block.Offset(), mayUseReserve); ok {
			return claim, nil
		}
	}
	s.heap.Unpin(block)
	return claim, fmt.Errorf("swapcache: %w: the store's %d references are all held; release some", ErrFull, s.peers.MaxReferences())
}

func (h hold) release() {
	s := h.store
	if !s.gate.Resume(h.pass) {
		return
	}
	dropped := false
	// If the store is out of reach, the reference stays until this process ends.
	_ = s.peers.RunWithRetry(func() error {
		if !dropped {
			dropped = true
			h.claim.Drop()
			s.heap.Unpin(h.block)
		}
		return nil
	})
	s.gate.Leave(h.pass)
}

// pinValue returns a block with the key's entry, which the caller must unpin, and the read's outcome. It reads a
// swapped entry into RAM, and waits for memory if it has to.
func (k *Kind) pinValue(key []byte, writing bool) (blockstack.Ref, statID, error) {
	s := k.store
	q := k.search(s.hash(key))
	q.writing = writing
	for {
		ref, ticket, outcome := q.pinOrTicket(key)
		if outcome == statDiskHits {
			// The caller needs a block, so even a first hit comes into RAM. It goes on probation unless it was read lately.
			area := memalloc.Probation
			if s.ghosts.recall(ramTier, q.hash, k.owner) {
				area = memalloc.Main
			}
			var err error
			ref, err = q.readIntoRAM(key, ticket, area)
			if err != nil {
				return 0, statMisses, err
			}
			if ref == 0 {
				continue
			}
			if q.dropExpiredRecord(ticket, s.entryAt(ref).expiry()) {
				s.heap.Unpin(ref)
				outcome = statMisses
			} else {
				s.ghosts.note(ramTier, q.hash, k.owner, max(ticket.Loc.MaxLen(), s.entryAt(ref).len()))
				q.swapIn(ticket, ref)
			}
		}
		if outcome == statMisses {
			return 0, statMisses, q.missError()
		}
		return ref, outcome, nil
	}
}

// readIntoRAM copies a record into a new block. It returns 0 unless that has the key and passes its checks.
func (q *search) readIntoRAM(key []byte, ticket swap.Ticket, area memalloc.Area) (blockstack.Ref, error) {
	s := q.kind.store
	for size := ticket.Loc.MaxLen(); ; {
		ref, err := s.heap.Alloc(size+diskCopySize, area)
		if errors.Is(err, ErrFull) && int64(size) > s.maxValue.Load() {
			return 0, fmt.Errorf("%w: a value of about %s does not fit in the present Memory, so only Get can read it", ErrTooLarge, bytesize.Format(size))
		} else if err != nil {
			return 0, err
		}
		ref, size = q.readInto(ref, size, key, ticket)
		if size == 0 {
			return ref, nil
		}
	}
}

// readInto is readIntoRAM given a pinned block for size bytes. A compressed record turns out to need a larger one.
// If none is free, it returns that size, so that the caller can wait for memory without a read buffer in hand.
func (q *search) readInto(ref blockstack.Ref, size int, key []byte, ticket swap.Ticket) (filled blockstack.Ref, needed int) {
	s := q.kind.store
	var r swap.Reader
	defer r.Close()
	head, ok := q.openRecord(&r, ticket, key, ticket.Loc.MaxLen())
	if ok && head.len() > size {
		area := s.heap.AreaOf(ref)
		s.heap.Unpin(ref)
		ref, ok = s.heap.TryAlloc(head.len()+diskCopySize, area)
		if !ok {
			return 0, head.len()
		}
	}
	if ok {
		copy(s.entryAt(ref), head)
		ok = q.readBody(&r, ticket, s.entryAt(ref).value())
	}
	if !ok {
		s.heap.Unpin(ref)
		return 0, 0
	}
	return ref, 0
}
