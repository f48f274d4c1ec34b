package swap

import (
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

// maxAdjacentGap is the most that may lie between two records which share a read: the padding of one write, and the summary of the next.
const maxAdjacentGap = 3 * page

// ReadAdjacent is ReadTogether for records that were written one after another. It makes one read for as many as buf
// holds, which must start on a page. If buf is nil it borrows one. got may take a lock, but must not wait for memory or the disk.
func (s *Store) ReadAdjacent(owner Owner, tickets []Ticket, buf []byte, got func(i int, head, body []byte)) {
	if len(tickets) == 0 || s.Stalled() {
		return
	}
	w := window{file: swapFile{swapFiles: &s.files, owner: owner, untimed: true}, buf: buf}
	if buf == nil {
		size := int64(2 * page)
		for _, t := range tickets {
			size += t.Loc.Footprint()
		}
		borrowed, err := s.buffers.getOrAbandon(int(min(size, maxBuffer)), s.Direct())
		if err != nil {
			return
		}
		defer s.buffers.put(borrowed)
		w.buf = borrowed.bytes
	}
	for first := 0; first < len(tickets); {
		id, start := s.table.locate(tickets[first].Loc.position())
		n, end := w.adjacent(tickets[first:])
		w.segment, w.from, w.to = id, 0, 0 // what an earlier read left may be of an earlier use of the segment
		if n > 0 {
			if _, err := w.at(start, int(end-start), end); err != nil {
				return
			}
		}
		for i := first; i < first+n; i++ {
			if head, body, ok := w.buffered(tickets[i]); ok {
				got(i, head, body)
			}
		}
		first += max(n, 1)
	}
}

// adjacent returns how many of the leading records one read can fetch, and the offset where they end.
func (w *window) adjacent(tickets []Ticket) (n int, end int64) {
	first, start := w.file.table.locate(tickets[0].Loc.position())
	end = start
	for _, t := range tickets {
		id, off := w.file.table.locate(t.Loc.position())
		span := region.RoundUp(off+t.Loc.Footprint(), page) - start&^(page-1)
		if id != first || off < end || off-end > maxAdjacentGap || span > int64(len(w.buf)) {
			break
		}
		n, end = n+1, off+t.Loc.Footprint()
	}
	return n, end
}

// buffered returns a record that the window holds all of, if it passes its checks.
func (w *window) buffered(t Ticket) (head, body []byte, ok bool) {
	_, off := w.file.table.locate(t.Loc.position())
	end := off + t.Loc.Footprint()
	frame, head, err := w.record(off, end, end, t.gen)
	if err != nil {
		return nil, nil, false
	}
	body = w.buf[off-w.from:][format.FrameSize+len(head):][:frame.BodyLen]
	return head, body, frame.Covers(body)
}
