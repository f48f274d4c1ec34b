package swap

import (
	"cmp"
	"errors"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

const (
	// minScanBuffer holds the largest frame and head, wherever they start in a page.
	minScanBuffer = format.FrameSize + MaxHead + 2*page
	// maxBadPages is where a scan of kept records gives up. Some are sure to stay, so the segment will too.
	maxBadPages = 4
	// prefetchDistance is how many records ahead the RecordIndex is told of, so that its cache misses overlap.
	prefetchDistance = 8
)

// scanner finds a segment's live records, by asking the RecordIndex about each. It reads only the summary of records
// that have one. Where there is no record, as in padding or damage, it tries each multiple of 8 bytes until a frame
// passes its checksum. It does not need the table locked.
type scanner struct {
	table   *segmentTable
	files   *swapFiles
	index   RecordIndex
	heat    HeatIndex // the same, or nil
	buf     []byte
	window  window
	summary format.Summary
	pace    readPace
}

// scannedRecord is a live record that a scan has met.
type scannedRecord struct {
	Ticket
	hash   uint64 // of its key, as the RecordIndex gave it
	expiry Time
}

// stretch is the records of a segment that start from one offset and before another. None goes on beyond end.
type stretch struct {
	id               segmentID
	gen              generation
	from, until, end int64
}

// scanRange is what a scan is to cover. It has all that the scan needs to know from the table.
type scanRange struct {
	stretch
	owner    Owner
	kept     bool
	incoming stretch // the record that runs into the segment, which comes first; or zero
}

// between returns the range of the records that start between two offsets of a segment.
func (t *segmentTable) between(id segmentID, from, until int64) scanRange {
	g := &t.segments[id]
	end, outgoing := g.written, Loc(g.outgoing.Load())
	if first, off := t.locate(outgoing.position()); first == id {
		end = max(end, off+outgoing.Footprint())
	}
	return scanRange{stretch: stretch{id, g.generation(), from, min(until, g.written), end}, owner: g.owner, kept: t.kept(g)}
}

// upTo returns the range of all that lies in a segment before an offset.
func (t *segmentTable) upTo(id segmentID, until int64) scanRange {
	g := &t.segments[id]
	r := t.between(id, g.firstRecordOffset(), until)
	if incoming := Loc(g.incoming.Load()); incoming != 0 {
		first, off := t.locate(incoming.position())
		r.incoming = stretch{first, t.segments[first].generation(), off, off + 1, off + incoming.Footprint()}
	}
	return r
}

// scanResult says how a scan ended.
type scanResult struct {
	reached int64 // the offset of the first record that it did not get past
	stopped bool  // before the end of its range
	err     error // the last read error. Unless it stopped for that, it went on after the bad page
}

// scan calls visit for each live record in a range, until that returns false. visit may read through the scanner's window.
func (s *scanner) scan(r scanRange, visit func(scannedRecord) bool) scanResult {
	s.window = window{file: s.files.of(r.owner), buf: s.buf, segment: r.id}
	first := s.scanStretch(&r, r.incoming, visit)
	if first.stopped {
		return scanResult{stopped: true, err: first.err}
	}
	result := s.scanStretch(&r, r.stretch, visit)
	result.err = cmp.Or(result.err, first.err)
	return result
}

func (s *scanner) scanStretch(r *scanRange, in stretch, visit func(scannedRecord) bool) scanResult {
	g, off := &s.table.segments[in.id], in.from
	var readErr error
	s.pace.restart()
	for badPages := 0; off < in.until && off+format.FrameSize <= in.end && g.hasRecords(); {
		s.window.moveTo(in.id)
		frame, head, err := s.window.record(off, in.end, s.pace.ahead(off, min(in.end, in.until+page)), in.gen)
		more := true
		switch {
		case err == nil && frame.IsSummary():
			s.pace.metSummary(frame)
			if usable := s.heat != nil && s.summary.Decode(head); usable {
				off, more = s.scanSummary(r.owner, in, off, visit)
			} else {
				off += frame.Footprint()
			}
		case err == nil:
			s.pace.metRecord(frame)
			record := scannedRecord{Ticket: s.table.ticketAt(in, off, frame.Footprint())}
			var live bool
			record.hash, record.expiry, live = s.index.Holds(r.owner, record.Loc, head) // which drops it if it has expired
			more = !live || visit(record)
			if more {
				off += frame.Footprint()
			}
		case errors.Is(err, ErrChecksum):
			s.pace.metNothing(off)
			off += 8
		case errors.Is(err, ErrUnavailable), badPages == maxBadPages && r.kept:
			return scanResult{reached: off, stopped: true, err: err}
		case s.pace.byPage(off):
			off = off&^(page-1) + page
			readErr = err
			badPages++
		default:
			s.pace.failed(off, len(s.buf))
		}
		if !more {
			return scanResult{reached: off, stopped: true, err: readErr}
		}
	}
	return scanResult{reached: max(off, in.until), err: readErr}
}

func (t *segmentTable) ticketAt(in stretch, off, footprint int64) Ticket {
	return Ticket{makeLoc(t.start(in.id)+position(off), footprint), in.gen}
}

// scanSummary visits the live records of the summary that was read at an offset.
// It returns the offset that it reached, and false if visit stopped it there.
func (s *scanner) scanSummary(owner Owner, in stretch, off int64, visit func(scannedRecord) bool) (int64, bool) {
	entries := s.summary.Entries
	for _, e := range entries[:min(prefetchDistance, len(entries))] {
		s.heat.Prefetch(owner, e.Hash)
	}
	off += s.summary.Lead
	for i, e := range entries {
		if off >= in.until {
			return off, true
		}
		if i+prefetchDistance < len(entries) {
			s.heat.Prefetch(owner, entries[i+prefetchDistance].Hash)
		}
		record := scannedRecord{s.table.ticketAt(in, off, e.Size.Footprint()), e.Hash, e.Expiry}
		if live := s.heat.HoldsHash(owner, e.Hash, record.Loc, e.Expiry); live && !visit(record) {
			return off, false
		}
		off += e.Size.Footprint()
	}
	if s.summary.Padded {
		off = region.RoundUp(off, page)
	}
	return off, true
}
