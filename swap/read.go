package swap

import (
	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/compress"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

const (
	// inPlaceSize is the size from which a body is worth a system call of its own, straight into the caller's memory, to save it a copy.
	inPlaceSize = 24 << 10
	// inPlaceHint is how much of such a record is read with its frame: enough for most heads.
	inPlaceHint = 512
	// directInPlaceSize is inPlaceSize for direct I/O, where the extra read has to wait for the device.
	directInPlaceSize = 2 * maxBuffer
	// headBuffer is the buffer for a read that is likely to need only the head, and the start of the body.
	headBuffer = 5 * page
)

// Reader reads one record, with no lock held. It holds one of a few buffers, so close it before waiting for anything else.
// A record that is larger than a buffer, 128 KiB, or that lies in several segments takes a few reads.
type Reader struct {
	window window
	pool   *bufferPool
	buffer buffer
	frame  format.Frame
	body   int64 // its offset in the window
	span   int   // the bytes of whole sectors that the record lies in

	// Timed reads give up on a disk that does not answer, at the cost of a goroutine for each that has to wait for it.
	// Others fail at once if it is known not to, and otherwise wait.
	Timed bool
}

// Open reads a record's head and checks it. The head is valid until the next call
// on r. Open reads the first hint bytes of head and body at once, so that the right
// hint makes it one read in all. Whatever it returns, the caller must Close r.
func (r *Reader) Open(s *Store, owner Owner, t Ticket, hint int) (head []byte, err error) {
	id, start := s.table.locate(t.Loc.position())
	end, alignment := start+t.Loc.Footprint(), s.files.alignment()
	r.pool, r.buffer = s.buffers, buffer{}
	r.window = window{file: swapFile{swapFiles: &s.files, owner: owner, untimed: !r.Timed}, segment: id}
	if err := s.env.checkStalledOrAbandon(); err != nil {
		return nil, err
	}
	r.span = int(region.RoundUp(end, alignment) - start&^(alignment-1))
	size := r.span
	if r.readsInPlace(int(t.Loc.Footprint())) {
		hint, size = min(hint, inPlaceHint+leadLen(alignment)), headBuffer
	}
	if err := r.borrow(size); err != nil {
		return nil, err
	}
	ahead := min(end, start+format.FrameSize+int64(hint))
	if size < r.span {
		if err := r.fitHead(start, ahead); err != nil {
			return nil, err
		}
	}
	r.frame, head, err = r.window.record(start, end, ahead, t.gen)
	r.body = start + format.FrameSize + int64(len(head))
	return head, err
}

// borrow makes sure that r has a buffer of size bytes, or of the largest size. A new one starts empty.
func (r *Reader) borrow(size int) (err error) {
	size = min(size, maxBuffer)
	if size <= len(r.buffer.bytes) {
		return nil
	}
	r.Close()
	r.buffer, err = r.pool.getOrAbandon(size, r.window.file.direct())
	crash.BufferLent.Pass()
	r.window.buf, r.window.from, r.window.to = r.buffer.bytes, 0, 0
	return err
}

// fitHead reads the frame at an offset, and changes to a larger buffer if its head needs one.
func (r *Reader) fitHead(start, ahead int64) error {
	b, err := r.window.at(start, format.FrameSize, ahead)
	if err != nil || format.FrameSize+int(format.DecodeFrame(b).HeadLen) <= len(r.buffer.bytes)-page {
		return err
	}
	return r.borrow(r.span)
}

// readsInPlace reports whether a body of that size skips the buffer. A read that has timed out must not have the caller's memory.
func (r *Reader) readsInPlace(size int) bool {
	return !r.Timed && size >= inPlaceSize && (size >= directInPlaceSize || !r.window.file.direct())
}

// BodyLen returns the length of the record's body as it is stored.
func (r *Reader) BodyLen() int { return int(r.frame.BodyLen) }

// ReadBody fills dst, and checks it. dst has the length of the body that was written, which is BodyLen unless it was compressed.
func (r *Reader) ReadBody(dst []byte) error {
	if len(dst) > r.BodyLen() {
		return r.readCompressed(dst)
	}
	lead := len(dst) // what has to come through the buffer
	if r.readsInPlace(len(dst)) {
		lead = r.readInPlace(dst)
	}
	if lead == len(dst) {
		if err := r.borrow(r.span); err != nil {
			return err
		}
	}
	for done := 0; done < lead; {
		b, err := r.window.at(r.body+int64(done), 1, r.body+int64(lead))
		if err != nil {
			return err
		}
		done += copy(dst[done:], b)
	}
	if !r.frame.Covers(dst) {
		return ErrChecksum
	}
	return nil
}

// readCompressed expands the body a block at a time, as it comes through the buffer.
func (r *Reader) readCompressed(dst []byte) error {
	if err := r.borrow(r.span); err != nil {
		return err
	}
	var sum xxhash.Digest
	sum.Reset()
	off, end := r.body, r.body+int64(r.frame.BodyLen)
	for len(dst) > 0 && off+compress.LengthSize <= end {
		block, err := r.window.at(off, compress.LengthSize, end)
		if err != nil {
			return err
		}
		n, ok := compress.BlockLen(block)
		if !ok || off+int64(n) > end {
			return ErrChecksum
		}
		block, err = r.window.at(off, n, end)
		if err != nil {
			return err
		}
		part := dst[:min(len(dst), compress.BlockSize)]
		if wellFormed := compress.ExpandBlock(part, block[:n]); !wellFormed {
			return ErrChecksum
		}
		_, _ = sum.Write(block[:n]) // it never fails
		dst, off = dst[len(part):], off+int64(n)
	}
	if len(dst) > 0 || off != end || sum.Sum64() != r.frame.BodySum {
		return ErrChecksum
	}
	return nil
}

// leadLen returns the most that readInPlace leaves unread.
func leadLen(alignment int64) int {
	if alignment == buffered {
		return 0
	}
	return page + 2*int(alignment)
}

// readInPlace reads the body straight into dst, except for its start, and returns the length of that.
// After an error it returns len(dst), and the read through the buffer will say why.
//
// Direct I/O moves only whole sectors, and only to aligned memory. So it reads the sectors up to the end of the body to where
// dst is aligned, and then shifts them. Leaving out the start, which came with the head, makes the room for that.
func (r *Reader) readInPlace(dst []byte) (lead int) {
	target := dst
	if alignment := r.window.file.alignment(); alignment != buffered {
		from, to := region.RoundUp(r.body+page+alignment, alignment), region.RoundUp(r.body+int64(len(dst)), alignment)
		lead, target = int(from-r.body), region.Align(dst, int(to-from), page)
	}
	for part := range r.window.parts(r.body+int64(lead), len(target)) {
		if whole := r.window.file.readInPlace(target[part.from:part.to], part.pos); !whole {
			return len(dst)
		}
	}
	if lead > 0 {
		copy(dst[lead:], target)
	}
	return lead
}

// Close gives the buffer back, if it has not yet.
func (r *Reader) Close() {
	pool, b := r.pool, r.buffer
	if b.shard == nil {
		return
	}
	r.buffer = buffer{}
	if watchdog := r.window.file.env.watchdog; r.Timed && watchdog.Stalled() { // its read may still be filling the buffer
		watchdog.Later(func() { pool.put(b) })
	} else {
		pool.put(b)
	}
}
