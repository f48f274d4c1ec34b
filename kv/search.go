package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/swap"
)

// search is one call's attempt to find a key's slot.
//
// The index holds no keys, so only a read of the disk tells whether a swapped slot with the right hash has the right
// key. The stripe is unlocked for that read. The search therefore remembers which records it has read, and starts
// again.
//
// Its methods whose names begin with lock return with the stripe locked, whatever they find. In a shared store each of
// them can abandon the call.
type search struct {
	cursor index.Cursor
	kind   *Kind
	hash   index.Hash
	// overwrite is how much of a block to prefetch, if the caller may be about to write it.
	overwrite int
	// writing says that the caller is a writer, which must not wait for a disk that does not answer.
	writing bool
	// ifUnavailable is what to do about a cache's record while the disk is out of reach.
	ifUnavailable fallback
	// cold says that the read is no use of the entry, which is neither warmed nor promoted.
	cold   bool
	growth growth
	role   role // of the entry, if it is hidden
	// replaced is the large object that the write has ended, or 0.
	replaced objectNumber

	matched  swap.Ticket   // a record known to have the key
	revision revision      // of that record
	rejected []swap.Ticket // records known not to

	blocked error // a record could not be read, and its entry stays: the call must fail
	lost    error // a kept entry was damaged and has been dropped: a read must report that rather than miss
}

// fallback is what a search does about a cache's record that cannot be read now, but may be later.
type fallback uint8

const (
	// missOrFail has a reader miss, and a writer fail: what it writes depends on the entry.
	missOrFail fallback = iota
	// alwaysFail is for a reader whose result would be wrong without the entry.
	alwaysFail
	// dropUnreadable is for a writer that replaces or deletes the entry, and so can go on without it.
	dropUnreadable
)

func (k *Kind) search(hash index.Hash) search { return search{kind: k, hash: hash} }

func (q *search) lock()   { q.cursor.Lock(q.kind.index, q.hash) }
func (q *search) unlock() { q.cursor.Unlock() }

// lockCandidate locks the stripe, and moves to the key's slot if its entry is in RAM. Failing that, it moves to a
// swapped slot that has the key's hash and has not been rejected. It reads no disk.
func (q *search) lockCandidate(key []byte) (index.Place, bool) {
	s := q.kind.store
	q.lock()
	if q.obstacle() != nil {
		return 0, false
	}
	swapped := false
	for place, ok := q.cursor.Next(); ok; place, ok = q.cursor.Next() {
		if place.OnDisk() {
			swapped = true
			continue
		}
		if q.overwrite > 0 {
			s.mem.Prefetch(place.Ref().Offset(), q.overwrite)
			s.blocks.Prefetch(place.Ref())
		}
		if bytes.Equal(s.entryAt(place.Ref()).key(), key) {
			return place, true
		}
	}
	if !swapped {
		return 0, false
	}
	q.cursor.Rewind()
	for place, ok := q.cursor.Next(); ok; place, ok = q.cursor.Next() {
		if q.mayBeOnDiskAt(&q.cursor) {
			return place, true
		}
	}
	return 0, false
}

// mayBeOnDiskAt reports whether c is on a swapped slot that has the key's hash and has not been rejected.
func (q *search) mayBeOnDiskAt(c *index.Cursor) bool {
	place := c.Place()
	return place.OnDisk() && c.Matches() && !slices.Contains(q.rejected, q.kind.store.disk.Ticket(place.Loc()))
}

// lockSlotByHash is lockSlotOrDrop without the read, where the index knows enough of each hash to allow that.
//
// If just one swapped slot has the key's hash, the key is either there or absent. So a write may replace that slot
// unseen: at worst, less than once in a billion writes, it evicts another key. Of two such slots either could be the
// key's, and one that stayed would be stale, so then the records are read after all.
func (q *search) lockSlotByHash(key []byte) (index.Place, bool) {
	if !q.kind.index.Wide() {
		return q.lockSlotOrDrop(key)
	}
	place, ok := q.lockCandidate(key)
	if !ok || !place.OnDisk() {
		return place, ok
	}
	if q.hasAnotherCandidate() {
		q.unlock()
		return q.lockSlotOrDrop(key)
	}
	return place, true
}

// hasAnotherCandidate reports whether a swapped slot after the one that q is on may be the key's.
func (q *search) hasAnotherCandidate() bool {
	rest := q.cursor
	for _, more := rest.Next(); more; _, more = rest.Next() {
		if q.mayBeOnDiskAt(&rest) {
			return true
		}
	}
	return false
}

// lockSlotOrDrop is lockSlot for a write that does not depend on the old entry. If a cache's record cannot be read
// because the disk is unavailable, it drops that entry and goes on, where lockSlot would fail.
func (q *search) lockSlotOrDrop(key []byte) (index.Place, bool) {
	q.ifUnavailable = dropUnreadable
	return q.lockSlot(key)
}

// lockSlot locks the stripe, and moves to the key's slot if there is one. It is for writers. If the candidate is on
// disk, it unlocks to read the record's key, and then looks again.
func (q *search) lockSlot(key []byte) (index.Place, bool) {
	q.writing = true
	for {
		place, ok := q.lockCandidate(key)
		if !ok || !place.OnDisk() {
			return place, ok
		}
		ticket := q.kind.store.disk.Ticket(place.Loc())
		if ticket == q.matched {
			return place, true
		}
		q.unlock()
		var r swap.Reader
		if head, ok := q.openRecord(&r, ticket, key, headLen(len(key), 0)); ok {
			q.matched, q.revision = ticket, head.revision()
			r.Close()
		}
	}
}

// revisionOf returns the revision of the entry that lockSlot found. It is zero if there was none, or if it has expired.
func (q *search) revisionOf(place index.Place) (rev revision) {
	if place.OnDisk() {
		rev = q.revision
	} else if place != 0 {
		rev = q.kind.store.entryAt(place.Ref()).revision()
	}
	if place == 0 || q.kind.store.now.Passed(rev.expiry) {
		return revision{}
	}
	return rev
}

// obstacle returns why the key's entry cannot be changed, if it cannot. The stripe must be locked.
func (q *search) obstacle() error {
	if q.kind.dropped() {
		return ErrDropped
	}
	return q.blocked
}

// missError returns the error for a read that found nothing: ErrNotFound, unless the search met a fault or the kind is
// dropped.
func (q *search) missError() error { return cmp.Or(q.obstacle(), q.lost, ErrNotFound) }

// openRecord reads the head of a candidate's record, and reports whether it has the key. If so, the caller must close
// r. hint is how many bytes the caller expects to need. The stripe must not be locked.
func (q *search) openRecord(r *swap.Reader, ticket swap.Ticket, key []byte, hint int) (rawEntry, bool) {
	r.Timed = q.writing
	head, err := q.kind.openHead(r, ticket, hint)
	if err == nil && bytes.Equal(head.key(), key) {
		return head, true
	}
	r.Close()
	if err != nil {
		q.handleReadError(ticket, err)
	} else {
		q.rejected = append(q.rejected, ticket)
	}
	return nil, false
}

// openHead reads a record's head, and checks that its lengths make sense. The caller must close r.
func (k *Kind) openHead(r *swap.Reader, ticket swap.Ticket, hint int) (rawEntry, error) {
	head, err := r.Open(k.store.disk, k.owner, ticket, hint)
	if err == nil && !rawEntry(head).isHeadOf(k.owner, r.BodyLen()) {
		return nil, swap.ErrChecksum
	}
	return head, err
}

// isRecordOf is that check for a record that has been read whole, and reports whether it has the key too.
func (k *Kind) isRecordOf(key []byte, head rawEntry, body []byte) bool {
	return head.isHeadOf(k.owner, len(body)) && bytes.Equal(head.key(), key)
}

// readBody reads the value of a record whose head has been read, and closes r.
func (q *search) readBody(r *swap.Reader, ticket swap.Ticket, value []byte) bool {
	err := r.ReadBody(value)
	r.Close()
	if err != nil {
		q.handleReadError(ticket, err)
	}
	return err == nil
}

// lockTicket locks the stripe, and moves to the slot that leads to the ticket's record. It returns false if none does,
// or if the segment has been reused since the ticket was made.
func (q *search) lockTicket(ticket swap.Ticket) bool {
	q.lock()
	for place, ok := q.cursor.Next(); ok; place, ok = q.cursor.Next() {
		if place.OnDisk() && place.Loc() == ticket.Loc {
			return q.kind.store.disk.Ticket(place.Loc()) == ticket
		}
	}
	return false
}

// handleReadError decides what a failed read of a record means. Usually the record has just moved or been replaced, and
// the search only has to look again. Otherwise, if a later read may work, the call fails or misses and the entry stays.
// In the remaining cases the entry is dropped.
func (q *search) handleReadError(ticket swap.Ticket, err error) {
	k := q.kind
	unavailable := errors.Is(err, swap.ErrUnavailable)
	mustFail := q.ifUnavailable == alwaysFail || q.ifUnavailable == missOrFail && q.writing
	stillThere := q.lockTicket(ticket)
	switch {
	case !stillThere:
	case k.opts.Kept && !errors.Is(err, swap.ErrChecksum), unavailable && mustFail:
		k.store.disk.Failed(err)
		q.blocked = fmt.Errorf("swapcache: kind %.100q: %w", k.name, err)
	case unavailable && q.ifUnavailable == missOrFail: // a miss for now
		k.store.disk.Failed(err)
		q.rejected = append(q.rejected, ticket)
	default:
		k.store.disk.Failed(err)
		k.dropEntry(&q.cursor, statLostToFault)
		if k.opts.Kept {
			q.lost = fmt.Errorf("swapcache: kind %.100q: an entry is damaged, and has been dropped: %w", k.name, err)
		}
	}
	q.unlock()
}

// dropExpiredRecord reports whether a record that has been read has expired. If so it drops the entry, unless that has
// changed meanwhile.
func (q *search) dropExpiredRecord(ticket swap.Ticket, expiry swap.Time) bool {
	if !q.kind.store.now.Passed(expiry) {
		return false
	}
	stillThere := q.lockTicket(ticket)
	if stillThere {
		q.kind.dropEntry(&q.cursor, statExpired)
	}
	q.unlock()
	return true
}
