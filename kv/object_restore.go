package kv

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// Recovery gives the index the records of chunks and descriptors like any others. Nothing orders their way to the device,
// so any of them may be missing. This file then keeps the objects that are complete, and frees the rest. It is a mark
// and sweep, with the heat of the chunks' slots as the mark. It reads one small record for each object.

// restoreObjects must follow the swap store's Restore, before anything else uses the store.
func (s *Store) restoreObjects() error {
	for _, k := range s.savedKinds() {
		if k.index.Hidden() == 0 {
			continue
		}
		for pos := index.Position(0); pos < index.End; {
			var err error
			pos, err = k.restoreDescriptors(pos)
			if err != nil {
				return fmt.Errorf("kind %.100q: %w", k.name, err)
			}
		}
		k.sweepChunks()
	}
	return nil
}

// restoreDescriptors restores the objects of one tablet, and returns where the next starts.
func (k *Kind) restoreDescriptors(pos index.Position) (next index.Position, err error) {
	s := k.store
	var hashes []index.Hash
	var tickets []swap.Ticket
	next = k.index.Step(pos, func(c *index.Cursor) {
		if s.hasTag(c.Place(), savedDescriptorTag) {
			hashes, tickets = append(hashes, c.Hash()), append(tickets, s.disk.Ticket(c.Place().Loc()))
		}
	})
	entries := make([]rawEntry, len(tickets))
	s.disk.ReadTogether(k.owner, tickets, func(i int, head, body []byte) {
		if rawEntry(head).isHeadOf(k.owner, len(body)) {
			entries[i] = append(bytes.Clone(head), body...)
		}
	})
	for i, e := range entries {
		if e == nil {
			e, err = k.readDescriptor(tickets[i])
		}
		if err == nil {
			err = k.restoreObject(hashes[i], tickets[i], e)
		}
		if err != nil {
			return next, err
		}
	}
	return next, nil
}

// readDescriptor returns nil and no error for a record that is to be given up as lost.
func (k *Kind) readDescriptor(ticket swap.Ticket) (rawEntry, error) {
	r := swap.Reader{Timed: true}
	defer r.Close()
	head, err := k.openHead(&r, ticket, ticket.Loc.MaxLen())
	if err != nil || head.role() != descriptorRole {
		return nil, k.giveUpAtOpen(err)
	}
	e := rawEntry(append(bytes.Clone(head), make([]byte, descriptorLen)...))
	if err := r.ReadBody(e.value()); err != nil {
		return nil, k.giveUpAtOpen(err)
	}
	return e, nil
}

// restoreObject replaces the slot of a saved descriptor with the descriptor itself and a tracker, or else drops it. e is nil if it is lost.
func (k *Kind) restoreObject(hash index.Hash, ticket swap.Ticket, e rawEntry) error {
	s, q := k.store, k.search(hash)
	stillThere := q.lockTicket(ticket) // or it has made way in a full index
	if stillThere {
		k.removeSlot(&q.cursor, statNone)
	}
	q.unlock()
	if !stillThere {
		return nil
	}
	held, err := k.adoptObject(e, ticket.Loc)
	switch {
	case errors.Is(err, ErrFull) && k.opts.Kept:
		return fmt.Errorf("%w; open it with more Memory", err)
	case errors.Is(err, ErrFull):
		k.count(statIndexFull)
	case err != nil:
		return err
	}
	if !held {
		s.disk.Free(ticket.Loc)
	}
	return nil
}

// adoptObject reports whether it has given the object a descriptor, with the record at loc as its disk copy.
func (k *Kind) adoptObject(e rawEntry, loc swap.Loc) (held bool, err error) {
	s := k.store
	if e == nil || e.role() != descriptorRole {
		k.count(statLostToFault)
		return false, nil
	}
	if s.now.Passed(e.expiry()) {
		return false, nil
	}
	o := decodeDescriptor(e.value(), s.hash(e.key()))
	_, taken := k.trackerOf(o.id.number())
	if !o.valid() || taken || !k.visitChunks(o.id, o.chunks(), nil) {
		k.count(k.likelyLossAtOpen())
		return false, nil
	}
	t := rawEntry(make([]byte, headerSize+trackerKeyLen+trackerLen))
	t.setKey(k.owner, o.id.number().trackerKey())
	// The tracker has this process for its writer until the descriptor is there, or making room for that would free the object.
	t.setValue(k.encodeTracker(tracker{id: o.id, keyHash: o.keyHash, writer: s.peers.Self(), chunks: o.chunks(), keyLen: uint16(e.keyLen())}), swap.Never, trackerRole)
	if err := k.withObjectMemory(0, func() error { return k.restoreEntry(t, 0) }); err != nil {
		return false, err
	}
	if complete := k.markChunks(o); !complete { // making room for the tracker has evicted one
		k.doom(o.id.number(), statIndexFull)
	}
	err = k.withObjectMemory(e.keyLen(), func() error { return k.restoreEntry(e, loc) })
	if err != nil && (k.opts.Kept || !errors.Is(err, ErrFull)) { // Open fails, and must leave the chunks for the next
		return false, err
	}
	k.updateTracker(o.id.number(), func(t *tracker) {
		if !t.doomed {
			t.intact = t.chunks
		}
		t.writer = 0
	})
	k.freeIfEnded(o.id.number())
	return err == nil, err
}

// likelyLossAtOpen returns what an object that is incomplete has lost a chunk to.
func (k *Kind) likelyLossAtOpen() statID {
	if !k.opts.Kept && k.store.total(statIndexFull) > 0 {
		return statIndexFull
	}
	return statLostToFault
}

// restoreEntry puts a descriptor, with its disk copy, or a tracker into RAM. It is not a write, and is spared a write's
// limits, since what was held before has to fit again.
func (k *Kind) restoreEntry(e rawEntry, diskCopy swap.Loc) error {
	s := k.store
	q := k.search(s.slotHash(e))
	ref, err := s.heap.Alloc(k.blockLen(e.len()), memalloc.Kept)
	if errors.Is(err, ErrFull) && s.pool.Squeeze() { // recovery gives the index all the room that it likes
		ref, err = s.heap.Alloc(k.blockLen(e.len()), memalloc.Kept)
	}
	if err != nil {
		return err
	}
	copy(s.entryAt(ref), e[:e.len()])
	s.entryAt(ref).setDiskCopy(diskCopy)
	for q.lock(); q.cursor.FullForRefill(); q.lock() {
		if err := q.unlockAndMakeSlot(); err != nil {
			s.heap.Unpin(ref)
			return err
		}
	}
	defer q.unlock()
	if diskCopy == 0 {
		ref |= blockstack.Dirty
	}
	s.blocks.Activate(ref)
	s.heap.NoteExpiry(ref, e.expiry())
	q.cursor.Insert(s.placeOf(ref))
	if e.role() == trackerRole {
		s.countObjectMemory(s.placeOf(ref), 1)
	}
	return nil
}

// markChunks marks an object's chunks, and reports whether it has them all. Where several slots have a chunk's hash it reads their keys, or the chunk of an
// object that has ended would stay.
func (k *Kind) markChunks(o object) (complete bool) {
	for n := range o.chunks() {
		slots := k.eachChunkSlot(o.id, n, nil)
		if slots == 0 {
			return false
		}
		if slots > 1 && k.markChunkByKey(o.id, n) {
			continue
		}
		k.eachChunkSlot(o.id, n, func(place index.Place) memalloc.Heat {
			if place.Heat() > 0 { // two objects claim it, so one of them may lack a chunk
				k.store.objects.shared.losses.Add(1)
			}
			return 1
		})
	}
	return true
}

// markChunkByKey reports whether the keys could be read.
func (k *Kind) markChunkByKey(id objectID, n chunkNumber) bool {
	q, key := k.chunkSearch(id, n)
	if _, found := q.lockSlot(key[:]); found {
		q.cursor.SetHeat(1)
	} else {
		k.store.objects.shared.losses.Add(1)
	}
	q.unlock()
	return q.blocked == nil
}

// sweepChunks drops the chunks that are not marked, and clears the marks.
func (k *Kind) sweepChunks() {
	eachChunk := func(visit func(*index.Cursor)) {
		for pos := index.Position(0); pos < index.End; {
			pos = k.index.Step(pos, func(c *index.Cursor) {
				if k.store.hasTag(c.Place(), chunkTag) {
					visit(c)
				}
			})
			_ = k.store.awaitLiveMap() // a chunk that stays marked is swept again by the next Open
		}
	}
	eachChunk(func(c *index.Cursor) {
		if c.Place().Heat() == 0 {
			k.dropEntry(c, statNone)
		}
	})
	eachChunk(func(c *index.Cursor) { c.SetHeat(0) }) // in a pass of its own, since one that removes can meet a slot twice
}
