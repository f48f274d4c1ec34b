package swap

import (
	"slices"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

// This file is the first half of an append: giving records their places, with the table locked.
// The second half, in log.go, copies and writes them, and needs no lock.

// batch is records of one owner's that are appended together, to one queue.
type batch struct {
	owner   Owner
	queue   queue
	records []placement
	extents []extent // what they take, in order
	reuses  bool     // one of them overflows into a segment that has been used before

	err      error     // the first error in placing or writing them
	failedAt segmentID // the segment that it was about
	written  int       // how many extents have been written whole
	reached  int64     // how far the next one has been, as an offset in its segment
}

// placement is one record of a batch.
type placement struct {
	hash      uint64
	expiry    Time
	footprint int64
	loc       Loc
	// If a summary comes before the record, these are its Lead and how many records it lists.
	lead, listed uint16
}

// extent is the part of one segment that a batch takes. It is whole pages.
type extent struct {
	id       segmentID
	from, to int64
	grew     bool // the file had no space there before
}

func (b *batch) reset(owner Owner, q queue) {
	*b = batch{owner: owner, queue: q, records: b.records[:0], extents: b.extents[:0]}
}

func (b *batch) add(hash uint64, expiry Time, footprint int64) {
	b.records = append(b.records, placement{hash: hash, expiry: expiry, footprint: footprint})
}

const (
	// summaryShare is the inverse of the most that a summary may add to its records. Smaller records go without:
	// they are few bytes to read for the work that each takes anyway.
	summaryShare = 16
	// paddedShare is the same for a summary that is padded to a page, most of which is then wasted.
	paddedShare = 40
)

// writesSummaries reports whether an owner's records get summaries. A small quota would soon cut them off.
func (l *appendLog) writesSummaries(owner Owner) bool {
	return l.summarizes && !l.table.hasSmallQuota(owner)
}

// roomFor returns the most room that a batch of n records takes, if they come to size bytes.
func (l *appendLog) roomFor(owner Owner, n int, size int64) int64 {
	if n > 1 && l.writesSummaries(owner) {
		size += size / summaryShare
	}
	return size + page
}

// place gives a batch's records their places at the end of its queue, and readies the files for them. The caller has
// made room. The records are live from now on, even if there is an error, so that the caller can release them all alike.
func (l *appendLog) place(b *batch, need Need) {
	if len(b.records) == 0 {
		return
	}
	t := l.table
	t.switchTail(b.owner, b.queue)
	if l.access.alone {
		b.err = l.files.of(b.owner).recreateIfMissing() // which would lose the owner's older records
	}
	if b.err == nil && t.env.watchdog.Stalled() { // and the buffer may be that call's
		b.err = l.files.of(b.owner).writeError(errStalled)
	}
	b.failedAt = t.opened()
	for rest := b.records; len(rest) > 0; {
		rest = rest[l.placeRun(b, rest, need):]
	}
	// Pad to a page, so that no page is ever written twice.
	last := &t.segments[b.extents[len(b.extents)-1].id]
	l.pad(b, region.RoundUp(last.written, page)-last.written)
	b.reached = b.extents[0].from
	if b.err == nil {
		b.err = l.prepareFiles(b)
	}
}

// tail returns the segment that the batch goes on in, which it opens if need be.
func (l *appendLog) tail(b *batch, need Need) (segmentID, *segment) {
	t := l.table
	id, ok := t.tail(b.owner)
	if !ok {
		id = t.openSegment(b.owner, b.queue)
	}
	g := &t.segments[id]
	if n := len(b.extents); n == 0 || b.extents[n-1].id != id {
		b.extents = append(b.extents, extent{id: id, from: g.written, to: g.written})
		g.savedAtClose = need == Closing
		l.access.beginAppend(t, id)
	}
	return id, g
}

// advance takes n more bytes of the batch's last segment, and closes that if it is then full.
func (l *appendLog) advance(b *batch, n int64) {
	t, last := l.table, &b.extents[len(b.extents)-1]
	g := &t.segments[last.id]
	g.written += n
	last.to = g.written
	t.addUsed(b.owner, n)
	if g.written == t.segmentSize() {
		t.closeSegment(last.id)
	}
}

func (l *appendLog) pad(b *batch, n int64) {
	if n > 0 {
		l.table.segments[b.extents[len(b.extents)-1].id].padding += uint32(n / 8)
		l.advance(b, n)
	}
}

// placeRun places as many of the records as start in the open segment, after a summary
// of them if that is worth it, and returns how many they are.
func (l *appendLog) placeRun(b *batch, records []placement, need Need) int {
	t := l.table
	id, g := l.tail(b, need)
	records = records[:min(len(records), format.MaxSummarized)]
	if l.writesSummaries(b.owner) {
		lead, listed := planSummary(records, g.written, t.segmentSize())
		records[0].lead, records[0].listed = uint16(lead), uint16(listed)
		l.pad(b, lead)
	}
	n, end, soonest := 0, g.written, Never
	for ; n < len(records) && end < t.segmentSize(); n++ {
		r := &records[n]
		r.loc = makeLoc(t.start(id)+position(end), r.footprint)
		g.unusedTiers &^= 1 << format.TierOf(r.footprint)
		end, soonest = end+r.footprint, min(soonest, r.expiry)
	}
	t.setAlarm(g, soonest)
	here := min(end, t.segmentSize()) - g.written
	g.live.Add(here)
	l.advance(b, here)
	l.placeOverflow(b, records[n-1].loc, end-t.segmentSize(), need)
	return n
}

// planSummary returns the Lead of a summary at an offset in a segment, and how many of the
// records would start after it in that segment. It returns zeros if they are better off without one.
func planSummary(records []placement, offset, segmentSize int64) (lead int64, listed int) {
	count := func(from int64) (n, entryBytes int, size int64) {
		for ; n < len(records) && from+size < segmentSize; n++ {
			entryBytes += format.SummaryEntryLen(records[n].expiry)
			size += records[n].footprint
		}
		return n, entryBytes, size
	}
	listed, entryBytes, size := count(offset)
	lead, share := format.SummaryFootprint(entryBytes), int64(summaryShare)
	if records[0].footprint%page == 0 { // such records cost less to read from a page boundary
		lead, share = region.RoundUp(offset+lead, page)-offset, paddedShare
	}
	if offset+lead+size > segmentSize {
		listed, _, size = count(offset + lead)
	}
	if listed < 2 || lead > size/share {
		return 0, 0
	}
	return lead, listed
}

// placeOverflow links new segments to a full one, for the bytes of a record that run out of it.
func (l *appendLog) placeOverflow(b *batch, loc Loc, left int64, need Need) {
	for t := l.table; left > 0; {
		full := &t.segments[b.extents[len(b.extents)-1].id]
		firstUnused := t.opened()
		id, g := l.tail(b, need)
		b.reuses = b.reuses || id < firstUnused
		full.next.Store(uint32(id))
		full.outgoing.Store(uint64(loc))
		crash.RecordSpans.Pass()
		incoming := min(left, t.segmentSize())
		g.incoming.Store(uint64(loc))
		g.firstRecord = uint32(incoming / 8)
		l.advance(b, incoming)
		g.live.Add(incoming) // last, so that a death before here leaves the segment free
		left -= incoming
	}
}

// prepareFiles reserves the disk space for a batch, and saves the rows that cover it.
func (l *appendLog) prepareFiles(b *batch) error {
	for i := range b.extents {
		e := &b.extents[i]
		g := &l.table.segments[e.id]
		b.failedAt = e.id
		e.grew = g.allocOwner != g.owner || g.allocStart > e.from || g.allocEnd < e.to
		if err := l.space.reserve(e.id); err != nil {
			return err
		}
		if err := l.files.of(b.owner).extendOver(e.id); err != nil {
			return err
		}
		if i > 0 && e.id/format.GroupLen == b.extents[i-1].id/format.GroupLen {
			continue // its row was saved with the last
		}
		if err := l.bitmap.saveRows(e.id); err != nil {
			return err
		}
	}
	return nil
}

// settle follows the write of batches of which some have failed, and returns the first error.
// The table must be locked, and the records still live.
func (l *appendLog) settle(batches ...*batch) error {
	var failed *batch
	for _, b := range slices.Backward(batches) {
		if b.err != nil {
			l.giveUpUnwritten(b)
			failed = b
		}
	}
	return l.space.learnFrom(failed.failedAt, failed.err)
}

// giveUpUnwritten stops counting the space that the file may not have got. If it cannot, that stays counted, which is safe.
func (l *appendLog) giveUpUnwritten(b *batch) {
	for i := b.written; i < len(b.extents); i++ {
		e, from := b.extents[i], b.extents[i].from
		if i == b.written {
			from = b.reached
		}
		if g := &l.table.segments[e.id]; e.grew && g.written == e.to { // or another writer's records lie beyond
			_ = l.space.punchOutside(e.id, g.allocStart, max(from, g.allocStart))
		}
	}
}

// release lets a batch's segments be reclaimed, once the RecordIndex holds or has freed each record. The table must be locked.
func (l *appendLog) release(b *batch) {
	for _, e := range b.extents {
		l.access.endAppend(l.table, e.id)
	}
	b.extents = b.extents[:0]
}
