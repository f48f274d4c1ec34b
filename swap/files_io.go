package swap

import (
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// fileOffset returns where a position is in a swap file.
func fileOffset(pos position) int64 { return int64(pos) + format.HeaderSize }

// transfer calls move in the store's present mode. If direct I/O is refused, which
// some file systems do only on use, the store goes buffered and move is called again.
func (f swapFile) transfer(h *handle, move func() (int, error)) (int, error) {
	for {
		direct := h.direct.Load()
		if direct && !f.direct() {
			if err := h.Buffered(); err != nil {
				return 0, err
			}
			h.direct.Store(false)
			continue
		}
		n, err := move()
		if !direct || !errors.Is(err, syscall.EINVAL) {
			return n, err
		}
		f.env.state.alignment.Store(buffered)
	}
}

// extendOver makes the file as long as a segment's end, which allocates nothing. XFS answers a buffered write past the
// end by allocating up to as much again, which would break the cap. It needs the table lock.
func (f swapFile) extendOver(id segmentID) error {
	if f.direct() {
		return nil
	}
	h, err := f.open()
	if err != nil {
		return f.writeError(err)
	}
	defer h.release()
	if end := f.table.start(id + 1); end > h.extended {
		if err := h.Extend(fileOffset(end)); err != nil {
			return f.writeError(err)
		}
		h.extended = end
	}
	return nil
}

// write writes within one segment.
func (f swapFile) write(b []byte, pos position) error {
	h, err := f.open()
	if err != nil {
		return f.writeError(err)
	}
	defer h.release()
	return f.writeTo(h, b, pos)
}

func (f swapFile) writeTo(h *handle, b []byte, pos position) error {
	n, err := f.transfer(h, func() (int, error) { return h.WriteAt(b, fileOffset(pos)) })
	f.env.state.bytesWritten.Add(int64(n))
	return f.writeError(err)
}

// read fills b. What lies past the end of the file, or in a file that has gone, reads as zeros, which no checksum accepts.
func (f swapFile) read(b []byte, pos position) error {
	n := 0
	h, err := f.open()
	if err == nil {
		n, err = f.transfer(h, func() (int, error) { return f.readFrom(h, b, fileOffset(pos)) })
		h.release()
	}
	f.env.state.bytesRead.Add(int64(n))
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, errMissing) {
		return fmt.Errorf("swap: read %s: %w", f.path(), classify(err))
	}
	clear(b[n:])
	return nil
}

func (f swapFile) readFrom(h *handle, b []byte, off int64) (int, error) {
	if f.untimed {
		return h.untimed.ReadAt(b, off)
	}
	if !h.direct.Load() { // what the page cache has cannot hang, and needs no goroutine either
		if cached := h.ReadCached(b, off); cached {
			return len(b), nil
		}
	}
	return h.ReadAt(b, off)
}

// readInPlace is read for a caller's own memory, which it does not make escape to the heap. It reports whether it worked.
func (f swapFile) readInPlace(b []byte, pos position) bool {
	h, err := f.open()
	if err != nil {
		return false
	}
	defer h.release()
	whole := vfs.ReadOnce(h.untimed, b, fileOffset(pos))
	if whole {
		f.env.state.bytesRead.Add(int64(len(b)))
	}
	return whole
}

// punchHole gives a range's space back to the file system. One that cannot do
// that gives errors.ErrUnsupported, which is not logged: most callers can do without.
func (f swapFile) punchHole(pos position, size int64) error {
	h, err := f.open()
	if errors.Is(err, errMissing) {
		return nil
	}
	if err == nil {
		err = h.Punch(fileOffset(pos), size)
		h.release()
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("punch a hole in %s: %w", f.path(), err)
	}
	return f.writeError(err)
}

func (f swapFile) truncate(end position) error {
	h, err := f.open()
	if err == nil {
		h.extended = 0
		err = h.Truncate(fileOffset(end))
		h.release()
	}
	return f.writeError(err)
}

// reaches reports whether the file goes on beyond a position.
func (f swapFile) reaches(pos position) (bool, error) {
	h, err := f.open()
	if err != nil {
		return false, err
	}
	defer h.release()
	info, err := h.Stat()
	return info.Size > fileOffset(pos), err
}
