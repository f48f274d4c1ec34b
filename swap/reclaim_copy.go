package swap

import (
	"errors"
	"fmt"

	"github.com/swapcache/swapcache/internal/base/crash"
)

// MaxMoves bounds a compaction's batch: fewer records than this are between Holds and Move at any time.
const MaxMoves = 2048

// errUnreadable says that compaction left kept records where they were, since a later read of them may work.
var errUnreadable = errors.New("swap: segment is unreadable")

// copyJob moves some of the live records in a range to the end of one of their owner's queues.
type copyJob struct {
	records scanRange
	queue   queue
	need    Need
	// wanted chooses the records. If it is nil, all are.
	wanted func(scannedRecord) bool
	// leftOut is given those for which there is no room. If it is nil, the job ends at the first.
	leftOut func(hash uint64, loc Loc)

	stoppedAt         Loc // the record that it ended at, or 0
	errRead, errWrite error
}

// copyPinned does a job whose segment is pinned, and returns the offset that it reached. It unlocks the table meanwhile.
func (r *reclaimer) copyPinned(job copyJob) (reached int64, err error) {
	var result scanResult
	r.copies.reset(job.records.owner, job.queue)
	r.access.unlocked(func() {
		result = r.scanner.scan(job.records, func(record scannedRecord) bool {
			if job.wanted == nil || job.wanted(record) {
				r.copies.add(record)
			}
			if r.copies.full() {
				r.flushCopies(&job)
			}
			return job.errWrite == nil && job.stoppedAt == 0
		})
		r.flushCopies(&job)
	})
	reached = result.reached
	if job.stoppedAt != 0 {
		id, offset := r.table.locate(job.stoppedAt.position())
		reached = offset
		if id != job.records.id { // it is the incoming record
			reached = 0
		}
	}
	errRead := graver(result.err, job.errRead)
	switch {
	case job.errWrite != nil:
		return reached, job.errWrite
	case errors.Is(errRead, ErrUnavailable):
		return reached, errRead
	case errRead != nil && job.records.kept:
		return reached, fmt.Errorf("%w: %w", errUnreadable, errRead)
	}
	return reached, nil
}

// flushCopies copies the records that are listed, as far as there is room, and has the RecordIndex take the copies in
// place of the originals. The table must not be locked.
func (r *reclaimer) flushCopies(job *copyJob) {
	c, b := &r.copies, &r.copies.batch
	if len(c.sources) == 0 {
		return
	}
	listed := b.records
	r.access.locked(func() {
		n, size := r.fitting(b)
		b.records = listed[:n]
		r.log.place(b, job.need)
		r.access.notePlaced(size)
	})
	job.errRead = graver(r.log.writeCopies(c, &r.scanner.window), job.errRead)
	if r.env.opts.Durable && b.err == nil && len(b.records) > 0 {
		b.err = r.log.files.of(b.owner).syncRecords()
	}
	if b.err != nil {
		r.access.locked(func() { job.errWrite = r.log.settle(b) })
	}
	crash.RecordsCopied.Pass()
	r.commitCopies(c)
	r.access.locked(func() { r.log.release(b) })

	for i := len(b.records); i < len(listed) && job.stoppedAt == 0; i++ {
		if job.leftOut != nil {
			job.leftOut(listed[i].hash, c.sources[i].Loc)
		} else {
			job.stoppedAt = c.sources[i].Loc
		}
	}
	c.reset(b.owner, b.queue)
}

// fitting returns how many of a batch's records there is room for, and their size.
func (r *reclaimer) fitting(b *batch) (n int, size int64) {
	store, quota := r.access.unpromisedRoom(r.table, b.owner)
	room := min(store, quota)
	for _, record := range b.records {
		if r.log.roomFor(b.owner, n+1, size+record.footprint) > room {
			break
		}
		n, size = n+1, size+record.footprint
	}
	return n, size
}

func (r *reclaimer) commitCopies(c *copyList) {
	b, moved := &c.batch, int64(0)
	for i, record := range b.records {
		if r.heat != nil && i+prefetchDistance < len(b.records) {
			r.heat.Prefetch(b.owner, b.records[i+prefetchDistance].hash)
		}
		if b.err != nil || c.sources[i].torn {
			r.table.release(record.loc)
			continue
		}
		r.move.begin(b.owner, record.hash, c.sources[i].Loc, record.loc)
		r.index.Move(b.owner, record.hash, c.sources[i].Loc, record.loc)
		r.move.end()
		moved += record.footprint
	}
	r.env.state.bytesMoved.Add(moved)
	_ = r.bitmap.wait() // the copies must be marked before the originals are overwritten
}
