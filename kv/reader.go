package kv

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/swap"
)

var errReaderClosed = fmt.Errorf("%w: the Reader has been closed", ErrClosed)

// Reader reads one version of a value. Once the key has been overwritten, deleted or evicted, a read gives that version
// still, or an error that matches ErrNotFound. It holds nothing in the store, so no other call waits for it.
// It is safe for concurrent use.
type Reader struct {
	kind    *Kind
	size    int64
	version Version

	// The value is in one of these three ways.
	copied []byte // if it is small, or no longer fits in RAM
	key    []byte // if it is a plain entry, which each read finds again
	object object

	counted, closed atomic.Bool

	mu    sync.Mutex // guards the rest
	pos   int64
	ahead readAhead
}

// Reader opens the key's value, of any size, or returns ErrNotFound. The caller must Close it.
//
// Of a large value that SetFrom has stored, a range reads and verifies only the chunks that it covers, reads that follow
// one another fetch ahead, and chunks that are read often come into RAM. Any other value is read whole, at most once while it stays in RAM.
func (k *Kind) Reader(key []byte) (r *Reader, err error) {
	err = k.store.callWithRetry(func() error {
		if err := checkKey(key); err != nil {
			return err
		}
		r = &Reader{kind: k}
		q := k.search(k.store.hash(key))
		outcome := r.open(&q, key)
		if outcome == statMisses {
			k.count(statMisses)
			return q.missError()
		}
		if r.copied != nil {
			r.count(outcome)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// open finds the value, and returns the outcome.
func (r *Reader) open(q *search, key []byte) statID {
	s := r.kind.store
	for {
		ref, ticket, outcome := q.pinOrTicket(key)
		switch {
		case outcome == statMisses:
		case outcome == statDiskHits:
			expiry, ok := r.openRecord(q, key, ticket)
			if !ok {
				continue
			}
			if expired := q.dropExpiredRecord(ticket, expiry); expired {
				return statMisses
			}
			if r.copied != nil {
				q.expireOrPromote(ticket, key, r.copied, revision{r.version, expiry})
			}
		case s.entryAt(ref).role() == descriptorRole:
			o, rev := q.unpinObject(ref)
			r.describe(key, 0, 0)
			r.object, r.size, r.version, r.copied = o, o.size, rev.version, nil
		default:
			e := s.entryAt(ref)
			r.describe(key, len(e.value()), e.version())
			copy(r.copied, e.value())
			s.heap.Unpin(ref)
		}
		return outcome
	}
}

// describe readies r for a plain value. If that is small, the caller must fill r.copied.
func (r *Reader) describe(key []byte, size int, version Version) {
	r.size, r.version, r.copied, r.key = int64(size), version, nil, nil
	if size <= smallPayload || r.size > r.kind.store.maxValue.Load() { // the latter was stored when there was more Memory
		r.copied = make([]byte, size)
	} else {
		r.key = bytes.Clone(key)
	}
}

// openRecord returns false if the caller must search again.
func (r *Reader) openRecord(q *search, key []byte, ticket swap.Ticket) (expiry swap.Time, ok bool) {
	hint := ticket.Loc.MaxLen()
	if hint > headLen(len(key), 0)+smallPayload*33/32 {
		hint = headLen(len(key), 0)
	}
	var record swap.Reader
	head, ok := q.openRecord(&record, ticket, key, hint)
	if !ok {
		return 0, false
	}
	expiry = head.expiry()
	r.describe(key, head.lengthWord().valueLen(), head.version())
	if r.copied == nil {
		record.Close()
		return expiry, true
	}
	return expiry, q.readBody(&record, ticket, r.copied)
}

// count counts the Reader as one hit, in the tier that its first read came from. It must run inside a call.
func (r *Reader) count(outcome statID) {
	if !r.counted.Load() && !r.counted.Swap(true) {
		r.kind.count(outcome)
	}
}

// Size returns the length of the value.
func (r *Reader) Size() int64 { return r.size }

// Read implements [io.Reader].
func (r *Reader) Read(p []byte) (n int, err error) {
	r.mu.Lock()
	defer r.unlock()
	n, err = r.readAt(p, r.pos, r.fillInSequence)
	r.pos += int64(n)
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// ReadAt implements [io.ReaderAt].
func (r *Reader) ReadAt(p []byte, off int64) (n int, err error) {
	if off < 0 {
		return 0, fmt.Errorf("swapcache: read at %d: the offset is negative", off)
	}
	if !r.mu.TryLock() {
		return r.readAt(p, off, r.fill)
	}
	if r.ahead.continues(off) {
		defer r.unlock()
		return r.readAt(p, off, r.fillInSequence)
	}
	r.ahead.jump(off, len(p))
	r.mu.Unlock()
	return r.readAt(p, off, r.fill)
}

// readAt has fill read as much of p as the value covers.
func (r *Reader) readAt(p []byte, off int64, fill func([]byte, int64) error) (n int, err error) {
	if r.closed.Load() {
		return 0, errReaderClosed
	}
	n = int(min(int64(len(p)), max(r.size-off, 0)))
	if n > 0 {
		if err := fill(p[:n], off); err != nil {
			return 0, err
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// fill fills p from the store. The range must lie within the value.
func (r *Reader) fill(p []byte, off int64) error { return r.fetch(p, off, false) }

// fetch is fill. For a scan, it brings no chunk into RAM.
func (r *Reader) fetch(p []byte, off int64, scan bool) error {
	if r.copied != nil {
		copy(p, r.copied[off:])
		return nil
	}
	return r.kind.store.callWithRetry(func() error {
		if r.key != nil {
			return r.fillFromEntry(p, off)
		}
		r.kind.noteUse(r.object)
		read := rangeRead{kind: r.kind, object: r.object, off: off, cold: scan}
		err := read.fill(p)
		r.count(read.outcome)
		return err
	})
}

func (r *Reader) fillFromEntry(p []byte, off int64) error {
	s := r.kind.store
	ref, outcome, err := r.kind.pinValue(r.key, false)
	if errors.Is(err, ErrNotFound) {
		return errGone
	} else if err != nil {
		return err
	}
	defer s.heap.Unpin(ref)
	r.count(outcome)
	e := s.entryAt(ref)
	if e.version() != r.version || e.role() != plainRole || int64(len(e.value())) != r.size {
		return errGone
	}
	copy(p, e.value()[off:])
	return nil
}

// Seek implements [io.Seeker].
func (r *Reader) Seek(offset int64, whence int) (int64, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var base int64
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		base = r.pos
	case io.SeekEnd:
		base = r.size
	default:
		return 0, fmt.Errorf("swapcache: seek: whence is %d; it must be io.SeekStart, io.SeekCurrent or io.SeekEnd", whence)
	}
	switch {
	case r.closed.Load():
		return 0, errReaderClosed
	case offset < -base || offset > math.MaxInt64-base:
		return 0, fmt.Errorf("swapcache: seek by %d from %d: the position would be negative, or overflow", offset, base)
	}
	r.pos = base + offset
	return r.pos, nil
}

// WriteTo implements [io.WriterTo], which spares io.Copy a copy.
func (r *Reader) WriteTo(w io.Writer) (written int64, err error) {
	r.mu.Lock()
	defer r.unlock()
	for err == nil && !r.closed.Load() && r.pos < r.size {
		var next []byte
		next, err = r.buffered(r.pos, r.size-r.pos)
		if err != nil {
			break
		}
		var n int
		n, err = w.Write(next)
		n = min(max(n, 0), len(next))
		if err == nil && n < len(next) {
			err = io.ErrShortWrite
		}
		r.ahead.advance(n)
		r.pos, written = r.pos+int64(n), written+int64(n)
	}
	if err == nil && r.closed.Load() {
		err = errReaderClosed
	}
	return written, err
}

// unlock unlocks r.mu, and first gives the buffers back if r has been closed.
func (r *Reader) unlock() {
	if r.closed.Load() {
		r.ahead.jump(0, 0)
	}
	r.mu.Unlock()
}

// Close gives up the Reader's buffers. Later reads return ErrClosed, and a second Close does nothing.
func (r *Reader) Close() error {
	if r.closed.Swap(true) {
		return nil
	}
	if r.mu.TryLock() { // or else its holder, which may be waiting for a slow writer, sees to it
		r.unlock()
	}
	if !r.counted.Load() {
		_ = r.kind.store.callWithRetry(func() error { // a store that has closed counts nothing
			r.count(statRAMHits)
			return nil
		})
	}
	return nil
}
