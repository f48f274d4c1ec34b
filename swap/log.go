package swap

import (
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// appendLog appends batches of records to their owners' open segments. Each writer has one. A batch goes through:
//
//	place     with the table locked, in log_place.go
//	write     unlocked: it packs the records into a buffer, and writes that out as it fills
//	settle    locked, if there was an error
//	          the RecordIndex takes the records, or they are freed
//	release   locked
type appendLog struct {
	table      *segmentTable
	files      *swapFiles
	space      *diskSpace
	bitmap     *liveBitmap
	access     *tableAccess
	summarizes bool
	buf        []byte

	// The batch that is being written.
	batch    *batch
	buffered int   // bytes that are waiting in buf. They belong at batch.reached
	left     int64 // of the footprint in hand

	// These only spare each summary an allocation.
	summary     format.Summary
	summaryHead []byte
}

// write writes a batch that has been placed. It calls fill for each record, which must putHead and then put its body.
// A failed write ends it, and is left in the batch.
func (l *appendLog) write(b *batch, fill func(i int)) {
	if b.reuses { // a dead record that ran into the same segment must be unmarked first, or a kill would bring it back torn
		_ = l.bitmap.wait() // after a failure it may come back, but its key cannot be written meanwhile, and a read finds it torn
	}
	l.batch, l.buffered = b, 0
	for i := 0; i < len(b.records) && b.err == nil; i++ {
		r := &b.records[i]
		if r.listed > 0 {
			l.putSummary(b.records[i:][:r.listed], i+int(r.listed) == len(b.records))
		}
		l.left = r.footprint
		fill(i)
		l.putZeros()
	}
	if b.err == nil && b.written < len(b.extents) {
		l.left = b.extents[b.written].to - b.reached - int64(l.buffered)
		l.putZeros()
	}
}

func (l *appendLog) putSummary(records []placement, endsBatch bool) {
	s := &l.summary
	s.Lead, s.Padded, s.Entries = int64(records[0].lead), endsBatch, s.Entries[:0]
	for _, r := range records {
		s.Entries = append(s.Entries, format.SummaryEntry{Hash: r.hash, Expiry: r.expiry, Size: r.loc.sizeCode()})
	}
	var frame format.Frame
	frame, l.summaryHead = s.Encode(l.summaryHead[:0])
	l.left = s.Lead
	l.putHead(frame, l.summaryHead, records[0].loc.position()-position(s.Lead))
	l.putZeros()
}

// putHead appends the frame and the head of the record at a position.
func (l *appendLog) putHead(frame format.Frame, head []byte, pos position) {
	id, _ := l.table.locate(pos)
	frame.HeadSum = frame.Sum(head, pos, l.table.segments[id].generation())
	encoded := frame.Encode()
	l.put(encoded[:])
	l.put(head)
}

// put appends part of the record.
func (l *appendLog) put(b []byte) {
	for len(b) > 0 && l.batch.err == nil {
		n := copy(l.available(), b)
		l.filled(n)
		b = b[n:]
	}
}

// putZeros fills the rest of the footprint.
func (l *appendLog) putZeros() {
	for l.left > 0 && l.batch.err == nil {
		rest := l.available()
		clear(rest)
		l.filled(len(rest))
	}
}

// room returns how many bytes the buffer takes before it is written: no more than are left of the extent.
func (l *appendLog) room() int {
	b := l.batch
	return int(min(int64(len(l.buf)), b.extents[b.written].to-b.reached))
}

// available returns the part of the buffer that the record can go on in.
func (l *appendLog) available() []byte {
	return l.buf[l.buffered:][:min(int64(l.room()-l.buffered), l.left)]
}

// filled counts n more bytes in the buffer, and writes it out if it has no more room.
func (l *appendLog) filled(n int) {
	l.buffered += n
	l.left -= int64(n)
	if l.buffered < l.room() {
		return
	}
	crash.Unflushed.Pass()
	b := l.batch
	e := b.extents[b.written]
	b.failedAt = e.id
	b.err = l.files.of(b.owner).write(l.buf[:l.buffered], l.table.start(e.id)+position(b.reached))
	if b.err != nil {
		return
	}
	b.reached += int64(l.buffered)
	l.buffered = 0
	if b.reached == e.to {
		b.written, b.reached = b.written+1, 0 // any further extent is in a new segment
	}
	if l.left > 0 {
		crash.RecordCut.Pass()
	}
}
