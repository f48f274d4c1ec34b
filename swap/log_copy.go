package swap

import (
	"errors"

	"github.com/swapcache/swapcache/internal/engine/format"
)

// maxReadGap is the longest stretch of unwanted bytes that one read takes in, rather than end and start another.
// It is about what a device transfers in the time that a read costs anyway.
const maxReadGap = 32 << 10

// copyList is records that a scan has found, and that are to be copied to the end of a log.
type copyList struct {
	batch   batch
	sources []copySource // one for each of the batch's records
}

type copySource struct {
	Ticket
	torn bool // it could not be read, so the copy is no good
}

func (c *copyList) reset(owner Owner, q queue) {
	c.batch.reset(owner, q)
	c.sources = c.sources[:0]
}

func (c *copyList) add(r scannedRecord) {
	c.batch.add(r.hash, r.expiry, r.Loc.Footprint())
	c.sources = append(c.sources, copySource{Ticket: r.Ticket})
}

func (c *copyList) full() bool { return len(c.sources) == MaxMoves-1 }

// writeCopies is write for a list whose batch has been placed. It reads through w, and returns the gravest error in that.
// No body's checksum is checked: a copy keeps the original's, and so fails as that would.
func (l *appendLog) writeCopies(c *copyList, w *window) (errRead error) {
	var ahead int64 // how far it pays to read, in the window's segment
	var narrow bool // a read has failed, so each record is read by itself until one works
	l.write(&c.batch, func(i int) {
		source := &c.sources[i]
		id, off := w.file.table.locate(source.Loc.position())
		if id != w.segment {
			w.moveTo(id)
			ahead = 0
		}
		end := off + source.Loc.Footprint()
		if end > ahead && !narrow {
			ahead = w.endOfNeighbors(c.sources[i:len(c.batch.records)])
		}
		err := l.copyRecord(w, source.Ticket, c.batch.records[i].loc, max(ahead, end))
		source.torn = err != nil
		narrow = err != nil && !errors.Is(err, ErrChecksum)
		if narrow {
			ahead, errRead = 0, graver(err, errRead)
		}
	})
	return errRead
}

// endOfNeighbors returns the offset where the first record ends, with those after it that are worth the same read.
func (w *window) endOfNeighbors(sources []copySource) int64 {
	_, start := w.file.table.locate(sources[0].Loc.position())
	end := start + sources[0].Loc.Footprint()
	for _, next := range sources[1:] {
		id, off := w.file.table.locate(next.Loc.position())
		if id != w.segment || off < end || off-end > maxReadGap || off-start > int64(len(w.buf)) {
			break
		}
		end = off + next.Loc.Footprint()
	}
	return end
}

// copyRecord puts one record, reading ahead as far as an offset in its segment.
func (l *appendLog) copyRecord(w *window, from Ticket, to Loc, ahead int64) error {
	_, off := w.file.table.locate(from.Loc.position())
	end := off + from.Loc.Footprint()
	frame, head, err := w.record(off, end, ahead, from.gen)
	if err != nil && !errors.Is(err, ErrChecksum) && ahead > end { // it may be only the read-ahead that failed
		ahead = end
		frame, head, err = w.record(off, end, ahead, from.gen)
	}
	if err != nil {
		return err
	}
	if frame.Footprint() != to.Footprint() || frame.IsSummary() {
		return ErrChecksum
	}
	l.putHead(frame, head, to.position())
	off += format.FrameSize + int64(len(head))
	for end = off + int64(frame.BodyLen); off < end && l.batch.err == nil; {
		b, err := w.at(off, 1, ahead)
		if err != nil && ahead > end {
			b, err = w.at(off, 1, end)
		}
		if err != nil {
			return err
		}
		b = b[:min(int64(len(b)), end-off)]
		l.put(b)
		off += int64(len(b))
	}
	return nil
}

// graver chooses between two read errors, either of which may be nil. That the disk is unavailable
// outranks a bad sector, since the records that could not be read for that reason are still good.
func graver(a, b error) error {
	if a == nil || errors.Is(b, ErrUnavailable) {
		return b
	}
	return a
}
