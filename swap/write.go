package swap

import (
	"errors"
	"fmt"
)

// Need says what a write is for, and so which records may be evicted to make room for it.
type Need uint8

// The needs.
const (
	Swapping Need = iota // may evict any record that is not kept
	Flushing             // may evict no record
	Closing              // may evict those that are not kept, and were not written for Closing themselves
)

// maxWriteTries bounds how often one write finds the file system full. Each time lowers the capacity, so the next try evicts instead.
const maxWriteTries = 4

// BatchSize returns how many bytes are best given to one Write: what fills the log's buffer, unless that is over 1/32 of the disk.
func (s *Store) BatchSize() int {
	size := int64(len(s.writers.first().log.buf))
	if s.compression != nil {
		size *= expectedRatio
	}
	return int(min(size, s.env.opts.Size/32))
}

// BatchSizeOf is BatchSize for one owner, whose quota may call for less.
func (s *Store) BatchSizeOf(owner Owner) int {
	if quota := s.table.quota(owner); quota > 0 {
		return int(min(int64(s.BatchSize()), quota/32))
	}
	return s.BatchSize()
}

// Write appends records to owner's file, all or none, after reclaiming room for them. It needs the
// eviction lock. Before the next Write, the RecordIndex must hold and Mark each one, or have freed it.
func (s *Store) Write(owner Owner, records []Record, need Need) (err error) {
	s.WriteThen(owner, records, need, func(result error) { err = result })
	return err
}

// WriteThen is Write for up to Options.Writers callers at once, though not beside anything that needs the eviction lock.
// It calls then with the result. If that is nil, the RecordIndex must hold and Mark each record before then returns, or free it.
func (s *Store) WriteThen(owner Owner, records []Record, need Need, then func(error)) {
	if err := s.checkWrite(owner, records); err != nil {
		then(err)
		return
	}
	job, done := writeJob{store: s, owner: owner, records: records, need: need}, false
	if len(s.writers.all) > 1 && need == Swapping && !s.verifier.hasLostFiles(owner) {
		s.writers.besideOthers(func(w *writer) {
			err := job.try(w)
			done = !errors.Is(err, errNotAlone) && !isShortage(err)
			if done {
				job.finish(w, err, then)
			}
		})
	}
	if done {
		return
	}
	s.writers.alone(func(w *writer) {
		s.verifier.recreateLostFiles(owner)
		err := job.try(w)
		for try := 1; try < maxWriteTries && isShortage(err); try++ {
			err = job.try(w)
		}
		job.finish(w, err, then)
	})
}

func (s *Store) checkWrite(owner Owner, records []Record) error {
	if int(owner) >= len(s.table.accounts) || !s.table.accounts[owner].hasFile() {
		return fmt.Errorf("swap: owner %d has no file", owner)
	}
	for i := range records {
		if r := &records[i]; r.HeadLen < 1 || r.HeadLen > min(MaxHead, len(r.Data)) {
			return fmt.Errorf("swap: a head of %d B in a record of %d B", r.HeadLen, len(r.Data))
		}
	}
	return s.files.of(owner).writeError(s.env.checkStalledOrAbandon())
}

// writeJob is one call of WriteThen.
type writeJob struct {
	store   *Store
	owner   Owner
	records []Record
	need    Need
}

// queueOf returns the queue that a record belongs in.
func (j *writeJob) queueOf(r *Record) queue {
	if r.Hot && j.store.table.hasQueues(j.owner) {
		return mainQueue
	}
	return probation
}

// list fills a writer's batches, and returns the room that they take, and the footprint of the largest record.
func (j *writeJob) list(w *writer) (room, largest int64) {
	for q := range w.batches {
		w.batches[q].reset(j.owner, queue(q))
	}
	w.compressor.prepare(j.records)
	var size int64
	for i := range j.records {
		r := &j.records[i]
		footprint := Footprint(w.compressor.storedLen(i, r))
		w.batches[j.queueOf(r)].add(r.Hash, r.Expiry, footprint)
		r.Loc, size, largest = 0, size+footprint, max(largest, footprint)
	}
	return w.log.roomFor(j.owner, len(j.records), size) + page, largest // the second queue has padding of its own
}

// try makes room for the records, and writes them. After an error it has left none live. The table must not be locked.
func (j *writeJob) try(w *writer) (err error) {
	room, largest := j.list(w)
	w.access.locked(func() {
		j.store.table.accounts[j.owner].noteRecord(largest)
		err = w.reclaimer.makeRoom(j.owner, room, j.need)
		for q := 0; q < len(w.batches) && err == nil; q++ {
			w.log.place(&w.batches[q], j.need)
		}
	})
	if err != nil {
		return err
	}
	first, second := &w.batches[probation], &w.batches[mainQueue]
	j.writeBatch(w, first)
	if first.err != nil && second.err == nil {
		second.err, second.failedAt = first.err, first.failedAt
	}
	j.writeBatch(w, second)
	if second.err == nil {
		return nil
	}
	w.access.locked(func() {
		err = w.log.settle(first, second)
		for q := range w.batches {
			for _, r := range w.batches[q].records {
				j.store.FreeUnmarked(r.loc)
			}
			w.log.release(&w.batches[q])
		}
	})
	return err
}

// writeBatch writes the records of one queue, and gives each its Loc.
func (j *writeJob) writeBatch(w *writer, b *batch) {
	next := 0
	w.log.write(b, func(i int) {
		for j.queueOf(&j.records[next]) != b.queue {
			next++
		}
		r := &j.records[next]
		r.Loc = b.records[i].loc
		w.compressor.put(&w.log, next, r)
		next++
	})
}

// finish gives the caller the result of the last try, and then lets the segments be reclaimed.
func (j *writeJob) finish(w *writer, err error, then func(error)) {
	if err == nil {
		j.store.env.faults.WriteWorked()
		j.store.compression.count(&w.compressor, j.records)
	}
	then(err)
	if j.store.env.opts.Durable { // nothing else would write the marks, short of a full queue or a sync
		_ = j.store.bitmap.wait() // they stay queued
	}
	w.access.locked(func() {
		for q := range w.batches {
			w.log.release(&w.batches[q])
		}
	})
	w.reclaimer.reviewCramped()
}
