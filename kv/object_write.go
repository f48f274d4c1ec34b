package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// maxWritesInFlight is how many of a stream's batches may be on their way to disk while the next is read.
const maxWritesInFlight = 3

// SetFrom stores all that r gives under key, and returns how many bytes it read. The value appears whole, when r has
// ended, and its ttl counts from then; zero is the default. After any error the key has the value that it had, unless that has been evicted.
//
// The value may be a quarter of Disk, or of the kind's quota. A large one goes straight to disk, and takes no RAM from
// other entries. For a kind that does not swap, the limit is Set's. No other call waits for r, not even Close.
// It returns ErrFull if the disk has no room, or Options.WriteBudget is spent.
func (k *Kind) SetFrom(key []byte, r io.Reader, ttl time.Duration) (n int64, err error) {
	src := source{kind: k, r: r}
	err = k.store.callWithRetry(func() error {
		_, errTTL := k.expiry(ttl)
		src.plan = k.planObjects()
		return errors.Join(checkKey(key), errTTL, src.check())
	})
	if err != nil {
		return 0, err
	}
	start := borrowScratch()
	defer start.giveBack()
	if err := src.readStart(start); err != nil {
		return src.read, err
	}
	if len(start.bytes) < src.plan.threshold {
		return src.read, k.SetWithTTL(key, start.bytes, ttl)
	}
	src.unread = start.bytes
	w := objectWriter{kind: k, object: object{chunkLog2: src.plan.chunkLog2}, perWrite: src.plan.perWrite}
	err = w.run(bytes.Clone(key), &src, ttl)
	return src.read, err
}

// objectWriter is a SetFrom of a large object. It is in a call on the store only while it has something to store.
type objectWriter struct {
	kind     *Kind
	object   object
	keyLen   uint16
	perWrite int  // chunks
	hot      bool // the disk evicted its key lately

	replacing        objectNumber // the key's present object, or 0
	holding, tracked bool         // how far begin has come

	inFlight    sync.WaitGroup
	mu          sync.Mutex  // guards the rest
	failure     error       // of the first batch to fail
	firstUnsure chunkNumber // after a failure, the first chunk that may not have been stored
}

func (w *objectWriter) run(key []byte, src *source, ttl time.Duration) error {
	s := w.kind.store
	// Only a store that has closed can refuse this. Its other processes then free the chunks, or the next Open does.
	defer func() { _ = s.callWithRetry(w.end) }()
	if err := s.callWithRetry(func() error { return w.begin(key) }); err != nil {
		return err
	}
	if err := w.copyChunks(src); err != nil {
		return err
	}
	if err := w.failed(); err != nil {
		return err
	}
	terms := writeTerms{role: descriptorRole}
	return s.callWithRetry(func() error { return w.commit(key, ttl, &terms) })
}

// begin gives the object a tracker, under a number that is free.
func (w *objectWriter) begin(key []byte) error {
	k, s := w.kind, w.kind.store
	if !w.holding {
		s.holdObjects(1)
		w.holding = true
		w.object.keyHash, w.keyLen = s.hash(key), uint16(len(key))
		w.hot = k.swaps && s.ghosts.recall(diskTier, w.object.keyHash, k.owner)
	}
	q := k.search(w.object.keyHash)
	if place, found := q.lockCandidate(key); found {
		w.replacing = s.numberAt(place)
	}
	q.unlock()
	for !w.tracked {
		w.object.id = objectID(entropy.Uint64() | 1<<32)
		if err := w.addTracker(); err != nil {
			return err
		}
	}
	return nil
}

func (w *objectWriter) addTracker() error {
	k, s := w.kind, w.kind.store
	t := tracker{id: w.object.id, keyHash: w.object.keyHash, writer: s.peers.Self(), losses: s.objects.shared.losses.Load(), keyLen: w.keyLen}
	if k.swaps {
		t.written = s.disk.Turn()
	}
	terms := writeTerms{when: sameVersion, role: trackerRole}
	defer func() { w.tracked = terms.done }() // even if the call is abandoned
	return k.withObjectMemory(0, func() error { return k.setEntry(t.id.number().trackerKey(), k.encodeTracker(t), swap.Never, &terms) })
}

// chunkBatch is chunks that lie in one buffer, each after its head.
type chunkBatch struct {
	records []swap.Record
	end     chunkNumber
	stored  int
}

// copyChunks stores the rest of the stream. With a buffer of the store's, it reads on while that is written.
func (w *objectWriter) copyChunks(src *source) error {
	defer w.inFlight.Wait()
	pool, places := w.kind.store.objects.buffers, make(chan struct{}, maxWritesInFlight)
	stride := chunkHeadLen + w.object.chunkSize()
	var ownBatch chunkBatch
	own := borrowScratch()
	defer own.giveBack()
	for len(src.unread) > 0 || !src.ended {
		var pooled *streamBuffer
		if w.kind.swaps && w.object.chunkSize() <= streamPayload {
			pooled = pool.tryGet()
		}
		if pooled == nil {
			err := w.readBatch(src, own.sized(max(smallPayload>>w.object.chunkLog2, 1)*stride), &ownBatch)
			if err == nil {
				err = w.store(&ownBatch)
			}
			if err != nil {
				return err
			}
			continue
		}
		chunks := min(streamPayload>>w.object.chunkLog2, max(w.perWrite, 1))
		if err := w.readBatch(src, pooled.bytes[:chunks*stride], &pooled.batch); err != nil {
			pool.put(pooled)
			return err
		}
		places <- struct{}{}
		w.inFlight.Go(func() {
			_ = w.store(&pooled.batch) // w keeps the error
			pool.put(pooled)
			<-places
		})
	}
	return nil
}

func (w *objectWriter) failed() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.failure
}

// readBatch reads as many chunks as buf has room for, unless the stream ends, or an earlier batch has failed.
func (w *objectWriter) readBatch(src *source, buf []byte, batch *chunkBatch) error {
	o := &w.object
	*batch = chunkBatch{records: batch.records[:0]}
	for e := range slices.Chunk(rawEntry(buf), chunkHeadLen+o.chunkSize()) {
		if err := w.failed(); err != nil {
			return err
		}
		n, err := src.fill(e[chunkHeadLen:])
		if err != nil {
			return err
		}
		if n == 0 {
			break
		}
		number := o.chunks()
		key := o.id.chunkKey(number)
		clear(e[:headerSize])
		e.setKey(w.kind.owner, key[:])
		e.setLength(n, swap.Never, chunkRole)
		batch.records = append(batch.records, swap.Record{
			Data: e[:chunkHeadLen+n], HeadLen: chunkHeadLen, Expiry: swap.Never, Hash: uint64(o.id.chunkHash(number)), Hot: w.hot,
		})
		o.size, batch.end = o.size+int64(n), number+1
	}
	return nil
}

// store is one call on the store. Several can be in flight, so it does not touch the object's size.
func (w *objectWriter) store(b *chunkBatch) error {
	k := w.kind
	err := k.store.callWithRetry(func() error {
		err := w.extend(b.end) // first, so that the tracker counts every chunk that there may be
		for err == nil && b.stored < len(b.records) {
			if k.swaps {
				err = k.writeChunks(b, w.perWrite)
			} else {
				err = k.setChunk(b)
			}
		}
		crash.ChunksStored.Pass()
		return err
	})
	if err != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		if unsure := b.end - chunkNumber(len(b.records)-b.stored); w.failure == nil || unsure < w.firstUnsure {
			w.firstUnsure = unsure
		}
		w.failure = cmp.Or(w.failure, err)
	}
	return err
}

// extend raises the tracker's count, and fails if the object has lost a chunk.
func (w *objectWriter) extend(chunks chunkNumber) error {
	k := w.kind
	t, ok := k.updateTracker(w.object.id.number(), func(t *tracker) {
		t.chunks = max(t.chunks, chunks)
		if k.swaps {
			t.used = k.store.disk.Turn()
		}
	})
	if w.replacing != 0 && k.swaps { // the stream must not evict the value that it would leave if it failed
		k.updateTracker(w.replacing, func(t *tracker) { t.used = k.store.disk.Turn() })
	}
	switch {
	case !ok || k.dropped():
		return ErrDropped
	case t.doomed:
		return errChunkLost(t.why)
	}
	return nil
}

func errChunkLost(why statID) error {
	if why == statLostToFault {
		return fmt.Errorf("swapcache: part of the value was lost to a fault before the rest had come: %w", swap.ErrChecksum)
	}
	return fmt.Errorf("swapcache: %w: part of the value was evicted before the rest had come", ErrFull)
}

// setChunk stores the next chunk in RAM. It stays hot until the object is complete.
func (k *Kind) setChunk(b *chunkBatch) error {
	e := rawEntry(b.records[b.stored].Data)
	if err := k.setEntry(e.key(), e.value(), swap.Never, &writeTerms{role: chunkRole}); err != nil {
		return err
	}
	id, n := decodeChunkKey(e.key())
	k.eachChunkSlot(id, n, settingHeat(memalloc.MaxHeat))
	b.stored++
	return nil
}

// writeChunks writes the next few chunks to disk, and gives them slots. The index cannot grow under an eviction lock, so
// it makes the room first. Chunks that find it gone are left for the next call.
func (k *Kind) writeChunks(b *chunkBatch, most int) (err error) {
	s, records := k.store, b.records[b.stored:]
	records = records[:min(len(records), max(most, 1))]
	if err := k.makeRoomForChunks(records); err != nil {
		return err
	}
	s.heap.AsEvictor(func() {
		switch {
		case k.dropped(): // its file is removed under this lock
			err = ErrDropped
		case !k.opts.Kept && s.disk.BudgetLevel() != swap.WriteAll:
			err = fmt.Errorf("swapcache: %w: Options.WriteBudget is spent", ErrFull)
		default:
			s.disk.WriteThen(k.owner, records, swap.Swapping, func(result error) {
				err = chunkWriteError(result)
				if err == nil {
					k.holdChunks(b, records)
				}
			})
		}
	})
	return err
}

func chunkWriteError(err error) error {
	switch {
	case err == nil:
		return nil
	case lacksRoom(err):
		return fmt.Errorf("swapcache: %w: %w", ErrFull, err)
	}
	return fmt.Errorf("swapcache: %w", err)
}

func (k *Kind) makeRoomForChunks(records []swap.Record) error {
	var room reservation
	for i := range records {
		room.disk += swap.Footprint(len(records[i].Data))
		q := k.search(index.Hash(records[i].Hash))
		for q.lock(); q.cursor.Full() && !k.dropped(); q.lock() {
			if err := q.unlockAndMakeSlot(); err != nil {
				return err
			}
		}
		q.unlockAndResize()
	}
	for p := (pendingSet{size: int(room.disk)}); k.opts.Kept && !k.affords(room, room); {
		if err := k.sweepForKeptRoom(&p); err != nil {
			return err
		}
	}
	return nil
}

// holdChunks gives slots to the leading records, as far as there is room, and frees the rest.
func (k *Kind) holdChunks(b *chunkBatch, records []swap.Record) {
	s, held := k.store, true
	var c index.Cursor
	for i := range records {
		r := &records[i]
		c.Lock(k.index, index.Hash(r.Hash))
		held = held && !k.dropped() && !c.FullForRefill()
		if held && k.opts.Kept {
			held = k.exchangeReservation(0, reservation{disk: r.Loc.Footprint()})
		}
		if held {
			c.Insert(index.OnDisk(r.Loc))
			b.stored++
			s.hdr.stats[0][statBytesSaved].Add(int64(len(r.Data)))
			s.disk.Mark(r.Loc)
		} else {
			s.disk.FreeUnmarked(r.Loc)
		}
		c.Unlock()
	}
}

// commit makes the object the key's value.
func (w *objectWriter) commit(key []byte, ttl time.Duration, terms *writeTerms) error {
	k, o := w.kind, w.object
	if terms.done {
		return nil
	}
	complete := k.visitChunks(o.id, o.chunks(), settingHeat(0))
	if err := w.extend(0); err != nil {
		return err
	}
	if !complete {
		return errChunkLost(k.likelyLoss())
	}
	expiry, err := k.expiry(ttl)
	if err != nil {
		return err
	}
	k.updateTracker(o.id.number(), func(t *tracker) { t.used = 0 }) // it has yet to be read
	return k.withObjectMemory(len(key), func() error { return k.setEntry(key, o.descriptor(), expiry, terms) })
}

// end lets go of the object, which frees it unless it is the key's value.
func (w *objectWriter) end() error {
	k := w.kind
	if w.tracked {
		k.updateTracker(w.object.id.number(), func(t *tracker) {
			switch {
			case t.doomed:
			case w.failure != nil:
				t.intact = min(t.chunks, w.firstUnsure)
			default:
				t.intact = t.chunks
			}
			t.writer = 0
		})
		k.freeIfEnded(w.object.id.number())
	}
	if w.holding {
		w.holding = false
		k.store.holdObjects(-1)
	}
	return nil
}

// saveDescriptor gives a new descriptor its disk copy, since no swap-out ever will. If that fails, Flush or Close tries again.
// A store that has no use for it after a kill still needs one that expires, which is how a full disk learns that the chunks have.
func (k *Kind) saveDescriptor(keyHash index.Hash, expiry swap.Time) {
	s := k.store
	if !k.swaps || !s.disk.LiveMap().Active() && expiry == swap.Never {
		return
	}
	s.heap.AsEvictor(func() {
		if k.opts.Kept || s.disk.BudgetLevel() != swap.WriteNone {
			sv := saver{Store: s, need: swap.Swapping}
			sv.pinBatch(k, []index.Hash{keyHash}, anyRank)
			_ = sv.writeBatch(k)
		}
	})
	_ = s.awaitLiveMap()
}
