package kv

import (
	"slices"
	"sync"
	"sync/atomic"
)

// maxWindows is the most windows that a Reader has, with the one that it is reading from.
const maxWindows = 4

// readAhead fetches the parts of a large object that a run of reads is coming to, each on a goroutine of its own.
// It is never further ahead than the run is long, so a run that stops has wasted at most half of its reads.
// It starts with one window ahead, and adds one whenever the caller has had to wait, so a slow caller keeps few buffers.
type readAhead struct {
	next    int64 // where the run goes on
	run     int64 // its length so far
	waits   int
	windows []*window // adjacent, from the one that holds next
	own     []byte    // for a window, when the store has no buffer to lend
}

// window is a range that has been fetched, or is being.
type window struct {
	off   int64
	bytes []byte
	pool  *streamBuffers // that lent the buffer, or nil
	lent  *streamBuffer

	fetch sync.WaitGroup
	ready atomic.Bool
	err   error
}

func (w *window) end() int64 { return w.off + int64(len(w.bytes)) }

func (w *window) release() {
	w.fetch.Wait()
	if w.lent != nil {
		w.pool.put(w.lent)
	}
}

func (a *readAhead) continues(off int64) bool { return a.run > 0 && off == a.next }

// jump starts a new run, with a read of n bytes that does not go through the windows.
func (a *readAhead) jump(off int64, n int) {
	for _, w := range a.windows {
		w.release()
	}
	*a = readAhead{next: off + int64(n), run: int64(n), own: a.own}
}

// advance moves the run on by bytes of the first window.
func (a *readAhead) advance(n int) {
	a.next, a.run = a.next+int64(n), a.run+int64(n)
	if len(a.windows) > 0 && a.windows[0].end() <= a.next {
		a.windows[0].release()
		a.windows = slices.Delete(a.windows, 0, 1)
	}
}

// fillInSequence is fill, with r.mu held, for a read that may be one of a run.
func (r *Reader) fillInSequence(p []byte, off int64) error {
	if r.object.id == 0 || !r.ahead.continues(off) {
		r.ahead.jump(off, len(p))
		return r.fill(p, off)
	}
	for len(p) > 0 {
		next, err := r.buffered(off, int64(len(p)))
		if err != nil {
			return err
		}
		n := copy(p, next)
		r.ahead.advance(n)
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// buffered returns one or more bytes from an offset on, for a caller that is sure to want so many. They are valid until
// the run advances past them. r.mu must be held.
func (r *Reader) buffered(off, wanted int64) ([]byte, error) {
	a := &r.ahead
	if off != a.next {
		a.jump(off, 0)
	}
	if r.copied != nil {
		return r.copied[off:], nil
	}
	if r.object.id != 0 && r.kind.swaps {
		r.fetchAhead(off + max(a.run, wanted))
	}
	if len(a.windows) == 0 {
		r.fetchNow()
	}
	w := a.windows[0]
	if !w.ready.Load() {
		a.waits++
	}
	w.fetch.Wait()
	if w.err != nil {
		a.jump(off, 0)
		return nil, w.err
	}
	return w.bytes[off-w.off:], nil
}

// windowLen returns the length of a window that starts at an offset. It ends with a chunk, and is at most size unless one chunk is more.
func (r *Reader) windowLen(off, size int64) int {
	end := off + size
	if o := r.object; o.id != 0 {
		end = o.chunkStart(max(o.chunkAt(end), o.chunkAt(off)+1))
	}
	return int(min(end, r.size) - off)
}

// fetchAhead starts windows up to an offset, as far as the store has buffers for them.
func (r *Reader) fetchAhead(until int64) {
	a, pool := &r.ahead, r.kind.store.objects.buffers
	for r.object.chunkSize() <= streamPayload && len(a.windows) < min(2+a.waits, maxWindows) {
		off := a.next
		if n := len(a.windows); n > 0 {
			off = a.windows[n-1].end()
		}
		if off >= min(until, r.size) {
			return
		}
		lent := pool.tryGet()
		if lent == nil {
			return
		}
		size := min(until-a.next+int64(r.object.chunkSize())-1, streamPayload)
		w := &window{off: off, bytes: lent.bytes[:r.windowLen(off, size)], pool: pool, lent: lent}
		scan := r.scanning()
		w.fetch.Go(func() {
			w.err = r.fetch(w.bytes, w.off, scan)
			w.ready.Store(true)
		})
		a.windows = append(a.windows, w)
	}
}

// scanning reports whether the run has grown too long for RAM to be of use to it.
func (r *Reader) scanning() bool { return r.ahead.run > r.kind.store.maxValue.Load() }

// fetchNow reads one window into the Reader's own buffer.
func (r *Reader) fetchNow() {
	a := &r.ahead
	size := r.windowLen(a.next, smallPayload)
	a.own = slices.Grow(a.own[:0], size)[:size]
	a.windows = append(a.windows, &window{off: a.next, bytes: a.own, err: r.fetch(a.own, a.next, r.scanning())})
}
