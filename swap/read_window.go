package swap

import (
	"iter"

	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

// window reads a stretch of a file through a buffer. Its offsets count from
// the start of a segment, and run on into the segments linked after it.
type window struct {
	file     swapFile
	buf      []byte
	segment  segmentID
	from, to int64 // what buf holds
}

// moveTo makes the offsets count from another segment.
func (w *window) moveTo(id segmentID) {
	if id != w.segment {
		w.segment, w.from, w.to = id, 0, 0
	}
}

// at returns what is buffered from off up to limit, which is n bytes or more.
// If it has to read, it reads ahead towards limit. n must leave buf a page to spare, for the alignment.
func (w *window) at(off int64, n int, limit int64) ([]byte, error) {
	if off < w.from || off+int64(n) > w.to {
		if err := w.fill(off, limit); err != nil {
			w.from, w.to = 0, 0
			return nil, err
		}
	}
	return w.buf[off-w.from : min(w.to, limit)-w.from], nil
}

func (w *window) fill(off, limit int64) error {
	if w.file.env.watchdog.Stalled() { // and the buffer may be that call's
		return errStalled
	}
	alignment := w.file.alignment()
	w.from = off &^ (alignment - 1)
	w.to = min(region.RoundUp(limit, alignment), w.from+int64(len(w.buf)))
	for part := range w.parts(w.from, int(w.to-w.from)) {
		if err := w.file.read(w.buf[part.from:part.to], part.pos); err != nil {
			return err
		}
	}
	return nil
}

// part is the piece of a read that lies in one segment.
type part struct {
	pos      position
	from, to int // within the read
}

// parts splits a read of size bytes from an offset.
func (w *window) parts(off int64, size int) iter.Seq[part] {
	return func(yield func(part) bool) {
		t := w.file.table
		for id, done := w.segment, 0; done < size; id = segmentID(t.segments[id].next.Load()) {
			if n := int(min(int64(size-done), t.segmentSize()-off)); n > 0 {
				if !yield(part{t.start(id) + position(off), done, done + n}) {
					return
				}
				done += n
			}
			off = max(off-t.segmentSize(), 0)
		}
	}
}

// record returns the frame and head of the record at off, which ends by end, after checking
// them. It reads ahead as far as ahead.
func (w *window) record(off, end, ahead int64, gen generation) (format.Frame, []byte, error) {
	b, err := w.at(off, format.FrameSize, ahead)
	if err != nil {
		return format.Frame{}, nil, err
	}
	frame := format.DecodeFrame(b)
	if !frame.Fits(end - off) {
		return format.Frame{}, nil, ErrChecksum
	}
	n := format.FrameSize + int(frame.HeadLen)
	b, err = w.at(off, n, max(ahead, off+int64(n)))
	if err != nil {
		return format.Frame{}, nil, err
	}
	head := b[format.FrameSize:n:n]
	if frame.Sum(head, w.file.table.start(w.segment)+position(off), gen) != frame.HeadSum {
		return format.Frame{}, nil, ErrChecksum
	}
	return frame, head, nil
}

// verify reads the record at off, which ends by end, and checks all of it.
func (w *window) verify(off, end, ahead int64, gen generation) error {
	frame, head, err := w.record(off, end, ahead, gen)
	if err != nil {
		return err
	}
	sum := xxhash.New()
	off += format.FrameSize + int64(len(head))
	for end = off + int64(frame.BodyLen); off < end; {
		b, err := w.at(off, 1, ahead)
		if err != nil {
			return err
		}
		b = b[:min(int64(len(b)), end-off)]
		_, _ = sum.Write(b) // it never fails
		off += int64(len(b))
	}
	if sum.Sum64() != frame.BodySum {
		return ErrChecksum
	}
	return nil
}
