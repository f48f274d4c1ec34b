package kv

import (
	"bytes"
	"cmp"
	"iter"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// Entry is a copy of an entry, which is the caller's to keep.
type Entry struct {
	Key, Value []byte
	Version    Version
}

// All yields the entries of both tiers whose keys start with prefix, in no order. A value that is too large for
// Get comes as an Entry with no Value and an error that matches ErrTooLarge, and the walk goes on. Any other error is the last thing that it yields.
//
// It is not a snapshot. A key that is there throughout comes exactly once, and one that comes or goes meanwhile at most once.
// The loop's body may call the store. A prefix saves no reads, since swapped keys are on disk; nothing is promoted.
// If the disk is out of reach it yields an error that matches [swap.ErrUnavailable], rather than leave keys out.
func (k *Kind) All(prefix []byte) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if err := k.walk(selection{bytes.Clone(prefix), true}, yield); err != nil {
			yield(Entry{}, err)
		}
	}
}

// Keys is All for the keys alone, which are the caller's to keep. It reads only the start of each swapped entry.
func (k *Kind) Keys(prefix []byte) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		if err := k.walk(selection{bytes.Clone(prefix), false}, func(e Entry, _ error) bool { return yield(e.Key, nil) }); err != nil {
			yield(nil, err)
		}
	}
}

// selection is what a walk copies.
type selection struct {
	prefix []byte
	values bool
}

// foundEntry is an entry that is to be yielded, with the error if its value is left out.
type foundEntry struct {
	Entry
	tooLarge error
}

// walk goes through the index a tablet at a time. It lists the tablet's hashes, and then reads the entries of each in a
// call of its own, so that yield runs outside any call.
func (k *Kind) walk(sel selection, yield func(Entry, error) bool) error {
	var hashes []index.Hash
	var found []foundEntry
	for pos, next := index.Position(0), index.End; pos < index.End; pos = next {
		err := k.store.callWithRetry(func() error {
			hashes, next = k.index.Hashes(hashes[:0], pos, func(place index.Place) bool { return !k.store.pool.Hides(place) })
			if k.dropped() {
				return ErrDropped
			}
			return nil
		})
		if err != nil {
			return err
		}
		slices.Sort(hashes)
		for _, hash := range slices.Compact(hashes) {
			err := k.store.callWithRetry(func() error {
				q := k.search(hash)
				q.ifUnavailable, q.cold = alwaysFail, true
				found = q.collect(found[:0], sel)
				return cmp.Or(q.obstacle(), q.lost)
			})
			if err != nil {
				return err
			}
			for _, e := range found {
				if !yield(e.Entry, e.tooLarge) {
					return nil
				}
			}
		}
	}
	return nil
}

// collect appends the entries that have q's hash and the prefix. Seldom is there more than one.
func (q *search) collect(found []foundEntry, sel selection) []foundEntry {
	s := q.kind.store
	wanted := func(e rawEntry) bool {
		return bytes.HasPrefix(e.key(), sel.prefix) && !s.now.Passed(e.expiry()) &&
			!slices.ContainsFunc(found, func(f foundEntry) bool { return bytes.Equal(f.Key, e.key()) })
	}
	for q.blocked == nil {
		q.lock()
		place, ok := q.cursor.Next()
		for ok && (place.OnDisk() && slices.Contains(q.rejected, s.disk.Ticket(place.Loc())) || !place.OnDisk() && !wanted(s.entryAt(place.Ref()))) {
			place, ok = q.cursor.Next()
		}
		switch {
		case !ok:
			q.unlock()
			return found
		case place.OnDisk():
			ticket := s.disk.Ticket(place.Loc())
			q.unlock()
			if copied, ok := q.copyRecord(ticket, sel, wanted); ok {
				found = append(found, foundEntry{Entry: copied})
			}
		case s.blocks.Pin(place.Ref()):
			q.unlock()
			if copied, ok := q.copyAndUnpin(place.Ref(), sel); ok {
				found = append(found, copied)
			}
		default:
			q.unlock()
		}
	}
	return found
}

// copyAndUnpin copies an entry that is in RAM. It returns false for a large object that could not be read.
func (q *search) copyAndUnpin(ref blockstack.Ref, sel selection) (copied foundEntry, ok bool) {
	s := q.kind.store
	e := s.entryAt(ref)
	copied.Entry = sel.copyHead(e)
	if e.role() != descriptorRole || !sel.values {
		copy(copied.Value, e.value())
		s.heap.Unpin(ref)
		return copied, true
	}
	o, _ := q.unpinObject(ref)
	copied.Value, copied.tooLarge = nil, s.checkWhole(o)
	if copied.tooLarge != nil {
		return copied, true
	}
	copied.Value = make([]byte, o.size)
	outcome, _ := q.readWhole(copied.Value, o)
	return copied, outcome != statMisses
}

// copyRecord reads a record if its head is wanted. Either way the search will not meet it again.
func (q *search) copyRecord(ticket swap.Ticket, sel selection, wanted func(rawEntry) bool) (Entry, bool) {
	hint := ticket.Loc.MaxLen()
	if len(sel.prefix) > 0 || !sel.values {
		hint = min(hint, len(sel.prefix)+1024) // the body may not be needed
	}
	q.rejected = append(q.rejected, ticket)
	r := swap.Reader{Timed: true}
	head, err := q.kind.openHead(&r, ticket, hint)
	if err == nil && wanted(head) {
		copied := sel.copyHead(head)
		if !sel.values {
			r.Close()
			return copied, true
		}
		return copied, q.readBody(&r, ticket, copied.Value)
	}
	r.Close()
	if err != nil {
		q.handleReadError(ticket, err)
	}
	return Entry{}, false
}

// copyHead returns an Entry whose value is still to be filled, or is empty if it is not wanted.
func (sel selection) copyHead(e rawEntry) Entry {
	size := e.keyLen()
	if sel.values {
		size += e.lengthWord().valueLen()
	}
	b := make([]byte, size)
	n := copy(b, e.key())
	return Entry{Key: b[:n:n], Value: b[n:], Version: e.version()}
}
