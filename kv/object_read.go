package kv

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/engine/compress"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// readGroup is the most chunks that are looked up before any of them is read from disk.
const readGroup = streamPayload >> minChunkLog2

// errGone is for a read of a value that the key no longer has.
var errGone = fmt.Errorf("%w: the value has been overwritten, deleted or evicted since it was opened", ErrNotFound)

func (k *Kind) chunkSearch(id objectID, n chunkNumber) (search, [chunkKeyLen]byte) {
	return search{kind: k, hash: id.chunkHash(n), role: chunkRole, ifUnavailable: alwaysFail}, id.chunkKey(n)
}

// rangeRead is a read of part of a large object. Its methods take the destination, which would escape to the heap from here.
type rangeRead struct {
	kind   *Kind
	object object
	off    int64
	cold   bool // it is no use of the chunks

	outcome statID // statDiskHits if any of it has come from there
}

// fill fills dst from the offset on, which must lie within the object. It must run inside a call.
// If a chunk is missing, the object's descriptor has gone by the time that it returns.
func (r *rangeRead) fill(dst []byte) error {
	k, o := r.kind, r.object
	end := o.chunkAt(r.off+int64(len(dst))-1) + 1
	for n := o.chunkAt(r.off); n < end; n += readGroup {
		k.store.peers.AbandonIfBroken()
		err := r.fillGroup(dst, n, min(n+readGroup, end))
		if errors.Is(err, errGone) || errors.Is(err, swap.ErrChecksum) {
			k.store.finishEndings() // one of which may know why
			k.dropDescriptor(o.keyHash, o.id, k.likelyLoss())
			k.store.finishEndings()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// noteUse keeps the whole of an object from eviction for a while.
func (k *Kind) noteUse(o object) {
	switch {
	case k.opts.Kept:
	case k.swaps:
		k.updateTracker(o.id.number(), func(t *tracker) { t.used = k.store.disk.Turn() })
	default: // in RAM each chunk has its own heat, and any one of them shows whether they need more
		cooled := false
		k.eachChunkSlot(o.id, rand.N(o.chunks()), func(place index.Place) memalloc.Heat {
			cooled = place.Heat() < memalloc.MaxHeat
			return place.Heat()
		})
		if cooled {
			k.visitChunks(o.id, o.chunks(), func(place index.Place) memalloc.Heat { return place.Heat() + 1 })
		}
	}
}

// overlap returns the part of dst that a chunk fills, and where that starts in the chunk.
func (r *rangeRead) overlap(dst []byte, n chunkNumber) (part []byte, skip int) {
	start := r.object.chunkStart(n) - r.off
	from, to := max(start, 0), min(start+int64(r.object.chunkLen(n)), int64(len(dst)))
	return dst[from:to:to], int(from - start)
}

// copyChunk copies a chunk's part of dst from its value, and reports whether that has the right length.
func (r *rangeRead) copyChunk(dst []byte, n chunkNumber, value []byte) bool {
	if len(value) != r.object.chunkLen(n) {
		return false
	}
	part, skip := r.overlap(dst, n)
	copy(part, value[skip:])
	return true
}

func (r *rangeRead) fillGroup(dst []byte, from, to chunkNumber) error {
	k, s := r.kind, r.kind.store
	var tickets [readGroup]swap.Ticket
	var numbers [readGroup]chunkNumber
	swapped := 0
	for n := from; n < to; n++ {
		q, key := k.chunkSearch(r.object.id, n)
		q.cold = r.cold
		switch ref, ticket, outcome := q.pinOrTicket(key[:]); outcome {
		case statMisses:
			return cmp.Or(q.obstacle(), errGone)
		case statDiskHits:
			tickets[swapped], numbers[swapped] = ticket, n
			swapped++
		default:
			whole := r.copyChunk(dst, n, s.entryAt(ref).value())
			s.heap.Unpin(ref)
			if !whole {
				return errGone
			}
		}
	}
	if swapped == 0 {
		return nil
	}
	r.outcome = statDiskHits
	done := r.readAdjacent(dst, tickets[:swapped], numbers[:swapped])
	for i, n := range numbers[:swapped] {
		if done[i] {
			continue
		}
		if err := r.readAlone(dst, n); err != nil {
			return err
		}
	}
	return nil
}

// readAdjacent reads swapped chunks with as few reads as it can, and reports which it has got.
func (r *rangeRead) readAdjacent(dst []byte, tickets []swap.Ticket, numbers []chunkNumber) (done [readGroup]bool) {
	k, s := r.kind, r.kind.store
	buf := s.objects.staging.tryGet(s.storage)
	if buf != nil {
		defer s.objects.staging.put(buf)
	}
	s.disk.ReadAdjacent(k.owner, tickets, buf, func(i int, head, body []byte) {
		n := numbers[i]
		q, key := k.chunkSearch(r.object.id, n)
		if !k.isRecordOf(key[:], head, body) || rawEntry(head).lengthWord().valueLen() != r.object.chunkLen(n) {
			return
		}
		value, _ := r.overlap(dst, n)
		switch size := r.object.chunkLen(n); {
		case len(value) == size:
			done[i] = compress.Expand(value, body)
		case len(body) == size:
			value, done[i] = body, r.copyChunk(dst, n, body)
		default:
			spare := borrowScratch()
			defer spare.giveBack()
			value = spare.sized(size)
			done[i] = compress.Expand(value, body) && r.copyChunk(dst, n, value)
		}
		if done[i] && !r.cold {
			q.expireOrPromote(tickets[i], key[:], value, revision{expiry: swap.Never})
		}
	})
	return done
}

// readAlone reads a chunk as any other entry is read, which copes with one that has moved or cannot be read.
// It does not call appendValue, since that recursion would make every Get's dst escape to the heap.
func (r *rangeRead) readAlone(dst []byte, n chunkNumber) error {
	s := r.kind.store
	q, key := r.kind.chunkSearch(r.object.id, n)
	q.cold = r.cold
	spare := borrowScratch()
	defer spare.giveBack()
	for {
		whole := false
		switch ref, ticket, outcome := q.pinOrTicket(key[:]); outcome {
		case statRAMHits:
			whole = r.copyChunk(dst, n, s.entryAt(ref).value())
			s.heap.Unpin(ref)
		case statDiskHits:
			value, rev, ok := q.readRecord(spare.sized(r.object.chunkSize())[:0], key[:], ticket)
			if !ok {
				continue
			}
			whole = r.copyChunk(dst, n, value)
			q.expireOrPromote(ticket, key[:], value, rev)
		}
		if !whole {
			return cmp.Or(q.obstacle(), q.lost, errGone)
		}
		return nil
	}
}

// unpinObject returns what a pinned descriptor says, and unpins it.
func (q *search) unpinObject(ref blockstack.Ref) (object, revision) {
	s := q.kind.store
	o, rev := decodeDescriptor(s.entryAt(ref).value(), q.hash), s.entryAt(ref).revision()
	s.heap.Unpin(ref)
	return o, rev
}

// checkWhole fails for an object that is too large to hand over in one piece.
func (s *Store) checkWhole(o object) error {
	if limit := s.maxValue.Load(); o.size > limit {
		return fmt.Errorf("%w: the value is %s, and the limit for a whole one is %s; use Reader", ErrTooLarge, bytesize.Format(o.size), bytesize.Format(limit))
	}
	return nil
}

// readWhole fills dst with all of an object, for a search that has found its descriptor. Its first result is the outcome.
// With again, the object has gone, and the caller must search again.
func (q *search) readWhole(dst []byte, o object) (outcome statID, again bool) {
	r := rangeRead{kind: q.kind, object: o, cold: q.cold}
	if !q.cold {
		q.kind.noteUse(o)
	}
	err := r.fill(dst)
	switch {
	case err == nil:
		return r.outcome, false
	case errors.Is(err, errGone):
		return statMisses, true
	case q.kind.opts.Kept || q.writing || q.ifUnavailable == alwaysFail: // to a cache's reader, a disk that is out of reach is a miss
		q.blocked = err
	}
	return statMisses, false
}

// appendObject is readWhole that appends to dst.
func (q *search) appendObject(dst []byte, o object) (out []byte, outcome statID, again bool) {
	if !q.mayAppend(dst, o.size) {
		return dst, statMisses, false
	}
	if q.growth == mayGrow {
		if q.blocked = q.kind.store.checkWhole(o); q.blocked != nil {
			return dst, statMisses, false
		}
	}
	out = slices.Grow(dst, int(o.size))[:len(dst)+int(o.size)]
	outcome, again = q.readWhole(out[len(dst):], o)
	if outcome == statMisses {
		return dst, outcome, again
	}
	return out, outcome, false
}

// pinWhole is pinValue, except that it puts a large object together in a block, which only the pin holds.
func (k *Kind) pinWhole(key []byte) (blockstack.Ref, statID, error) {
	s := k.store
	for {
		ref, outcome, err := k.pinValue(key, false)
		if err != nil || s.entryAt(ref).role() != descriptorRole {
			return ref, outcome, err
		}
		q := k.search(s.hash(key))
		o, rev := q.unpinObject(ref)
		err = s.checkWhole(o)
		if err == nil {
			ref, err = s.heap.Alloc(headLen(len(key), rev.expiry)+int(o.size), memalloc.Probation)
		}
		if err != nil {
			return 0, statMisses, err
		}
		e := s.entryAt(ref)
		e.setKey(k.owner, key)
		e.setVersion(rev.version)
		e.setLength(int(o.size), rev.expiry, plainRole)
		outcome, again := q.readWhole(e.value(), o)
		if outcome != statMisses {
			return ref, outcome, nil
		}
		s.heap.Unpin(ref)
		if !again {
			return 0, statMisses, q.missError()
		}
	}
}

// versionOfObject returns the key's version if its value is a large object, which need not be read for that.
func (k *Kind) versionOfObject(key []byte) (version Version, ok bool) {
	s := k.store
	if !s.mayHaveObjects(k.owner) || !validKey(key) {
		return 0, false
	}
	_ = s.peers.RunWithRetry(func() error { // the caller's next step meets any error too
		q := k.search(s.hash(key))
		if place, found := q.lockCandidate(key); found && s.isDescriptor(place) {
			version = q.revisionOf(place).version
		}
		q.unlock()
		return nil
	})
	return version, version != 0
}
