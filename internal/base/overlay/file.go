package overlay

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/vfs"
)

// blockSize is the unit of copying. It is small because recovery changes a kilobyte here and there, all over a large file.
const blockSize = 512

type block [blockSize]byte

// file is a real file, or none, with the blocks that differ from it. All who open its name share it.
type file struct {
	room  *atomic.Int64
	lower vfs.File // nil for a file that Create has made

	mu       sync.RWMutex     // guards the rest
	info     vfs.Info         // of which only the size changes
	lowerEnd int64            // from here on the real file is hidden, because the view has been cut short
	blocks   map[int64]*block // by number
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	n := within(p, off, f.info.Size)
	if err := f.read(p[:n], off); err != nil {
		return 0, err
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// within returns how much of p, at an offset, lies before end.
func within(p []byte, off, end int64) int { return int(min(max(end-off, 0), int64(len(p)))) }

// read fills p, with zeros past the end of the file.
func (f *file) read(p []byte, off int64) error {
	n := within(p, off, f.lowerEnd)
	if n > 0 {
		if _, err := f.lower.ReadAt(p[:n], off); err != nil {
			return err
		}
	}
	clear(p[n:])
	for len(p) > 0 && len(f.blocks) > 0 {
		n := min(len(p), int(blockSize-off%blockSize))
		if b := f.blocks[off/blockSize]; b != nil {
			copy(p, b[off%blockSize:])
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// WriteAt keeps only the blocks that it changes. The recovery of a durable store writes records back as they are.
func (f *file) WriteAt(p []byte, off int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	first, skip := off/blockSize, int(off%blockSize)
	old := make([]byte, (skip+len(p)+blockSize-1)/blockSize*blockSize)
	if err := f.read(old, first*blockSize); err != nil {
		return 0, err
	}
	changed := bytes.Clone(old)
	copy(changed[skip:], p)
	f.info.Size = max(f.info.Size, off+int64(len(p)))
	for at := 0; at < len(old); at += blockSize {
		number, content := first+int64(at/blockSize), block(changed[at:])
		if content == block(old[at:]) {
			continue
		}
		if f.blocks[number] == nil && f.room.Add(-blockSize) < 0 {
			return max(at-skip, 0), ErrTooManyChanges
		}
		f.blocks[number] = &content
	}
	return len(p), nil
}

func (f *file) Truncate(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.info.Size, f.lowerEnd = size, min(f.lowerEnd, size)
	maps.DeleteFunc(f.blocks, func(number int64, _ *block) bool { return number*blockSize >= size })
	if last := f.blocks[size/blockSize]; last != nil {
		clear(last[size%blockSize:])
	}
	return nil
}

func (f *file) Extend(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.info.Size = max(f.info.Size, size)
	return nil
}

func (f *file) Allocate(off, size int64) error { return f.Extend(off + size) }

// Punch leaves the range as it is. A store punches out only what it will not read, and the view has no space to give back.
func (f *file) Punch(int64, int64) error { return nil }

func (f *file) Stat() (vfs.Info, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.info, nil
}

func (f *file) Buffered() error {
	if f.lower == nil {
		return nil
	}
	return f.lower.Buffered()
}

func (f *file) Cached(off int64) bool { return f.lower != nil && f.lower.Cached(off) }

// Sync must not reach the real file. The kernel reports a failed writeback only once, and the next store to open the file needs to hear of it.
func (f *file) Sync() error { return nil }

func (f *file) Direct() (int, error)          { return 0, errors.ErrUnsupported }
func (f *file) ReadCached([]byte, int64) bool { return false }
func (f *file) ReadTogether([]vfs.Read) bool  { return false }
func (f *file) CheckPath(vfs.Path) error      { return nil }
func (f *file) ShutDown() bool                { return false }
func (f *file) WritebackError() error         { return nil }
func (f *file) Close() error                  { return nil }
