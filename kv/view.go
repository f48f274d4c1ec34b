package kv

import (
	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/gate"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// View calls fn with the key's value where it lies, and returns fn's error. fn must
// neither change the value nor keep it. It may call the store, even for the same
// key: the value stays as it is until fn returns. A swapped value is read into RAM first.
func (k *Kind) View(key []byte, fn func(value []byte) error) error {
	s := k.store
	pass, ok := s.gate.Enter()
	if !ok {
		return ErrClosed
	}
	ref, err := k.pinValue(key, pass)
	if err != nil {
		s.gate.Leave(pass)
		return err
	}
	value := s.entry(ref).value()
	s.gate.Lend(pass)
	defer func() {
		if s.gate.Resume(pass) {
			s.heap.Unpin(ref)
			s.gate.Leave(pass)
		}
	}()
	return fn(value)
}

// pinValue returns a block with the key's entry, which the caller must unpin.
func (k *Kind) pinValue(key []byte, pass gate.Pass) (blockstack.Ref, error) {
	if err := checkKey(key); err != nil {
		return 0, err
	}
	s := k.store
	q := k.search(s.hash(key))
	for {
		ref, ticket, where := q.pin(key)
		if where == diskHits {
			// It has to be in RAM to be seen. Unless it was read lately, it is on probation.
			area := memalloc.Probation
			if s.ghosts.recall(q.hash, k.owner) {
				area = memalloc.Main
			}
			var err error
			if ref, err = s.heap.Alloc(ticket.Loc.MaxLen()+homeSize, area); err != nil {
				return 0, err
			}
			if !q.readInto(s.entry(ref), key, ticket) {
				s.heap.Unpin(ref)
				continue
			}
			if q.expired(ticket, s.entry(ref).expiry()) {
				s.heap.Unpin(ref)
				where = misses
			} else {
				s.ghosts.note(q.hash, k.owner, ticket.Loc.MaxLen())
				q.swapIn(ticket, ref)
			}
		}
		s.hdr.counters[pass][where].Add(1)
		if where == misses {
			return 0, ErrNotFound
		}
		return ref, nil
	}
}

// readInto copies a record into a block, if it has the key and passes its checks.
func (q *search) readInto(e entry, key []byte, ticket swap.Ticket) bool {
	var r swap.Reader
	head, ok := q.open(&r, ticket, key, ticket.Loc.MaxLen())
	if !ok {
		return false
	}
	copy(e, head)
	return q.readBody(&r, ticket, e.value())
}
