// Package faultfs is the real file system with faults on demand, for the tests and the demo.
// It can also stand in for a kill of the process, or a power cut.
package faultfs

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/vfs"
)

// Op is a kind of call.
type Op string

// The calls that a Hook sees. Read and Write are on swap files, and ReadMeta and WriteMeta on the others.
const (
	Read      Op = "read"
	Write     Op = "write"
	ReadMeta  Op = "read meta"
	WriteMeta Op = "write meta"
	Direct    Op = "direct"
	Buffered  Op = "buffered"
	Punch     Op = "punch"
	Allocate  Op = "allocate"
	Truncate  Op = "truncate"
	Extend    Op = "extend"
	Stat      Op = "stat"
	Writeback Op = "writeback"
	Sync      Op = "sync"
	Open      Op = "open"
	Create    Op = "create"
	Remove    Op = "remove"
	List      Op = "list"
)

// Hook runs before a call that is to move size bytes. If it returns an error, the call fails with that.
type Hook func(op Op, size int) error

// A Hook may also return one of these. They do nothing to a call that they do not suit.
var (
	ErrShort   = errors.New("a read or a write moves only half")
	ErrTorn    = errors.New("a write moves only half, and then fails with EIO")
	ErrLost    = errors.New("a write succeeds, but never reaches the disk")
	ErrFlipped = errors.New("a bit flips on its way to or from the disk")
)

// ErrKilled is what every call returns after Kill.
var ErrKilled = errors.New("the process has been killed")

// FS is the real file system with a Hook, except that it never really syncs. The zero value has no Hook.
type FS struct {
	hook atomic.Pointer[Hook]
	// BadSector, unless 0, is an offset in the swap files that gives EIO when read, until it is written.
	BadSector atomic.Int64
	// Capacity, unless 0, is the size of the file system, which holds nothing but the store's directory.
	Capacity atomic.Int64
	// NoOrigins makes a copy of a file pass for the file, so that a test can put back a directory as it was.
	NoOrigins bool
	// Mount, if it is not nil, stands in for the real one.
	Mount *vfs.Mount

	alive  sync.RWMutex // held by calls, so that none is half done at a Kill
	killed bool

	// Disk, if it is not nil, is told of each sync.
	Disk *Disk
	// Journal, if it is not nil, is told of each change and each sync.
	Journal *Journal
}

// SetHook replaces the hook; nil removes it.
func (t *FS) SetHook(hook Hook) { t.hook.Store(&hook) }

// Fail makes every call of one kind fail.
func (t *FS) Fail(failing Op, err error) {
	t.SetHook(func(op Op, _ int) error {
		if op == failing {
			return err
		}
		return nil
	})
}

func (t *FS) loadHook() Hook {
	if hook := t.hook.Load(); hook != nil {
		return *hook
	}
	return nil
}

// do makes a call unless it is to fail. call is given the special error that the hook returned, or nil.
func (t *FS) do(op Op, size int, call func(twist error) error) (twist error) {
	if hook := t.loadHook(); hook != nil && !t.Killed() {
		twist = hook(op, size)
	}
	t.alive.RLock()
	defer t.alive.RUnlock()
	switch {
	case t.killed:
		return ErrKilled
	case twist == nil, errors.Is(twist, ErrShort), errors.Is(twist, ErrTorn), errors.Is(twist, ErrLost), errors.Is(twist, ErrFlipped):
		return call(twist)
	}
	return twist
}

// Kill leaves the files as a kill of the process would: no call changes them any more.
func (t *FS) Kill() {
	t.alive.Lock()
	defer t.alive.Unlock()
	t.killed = true
}

// Killed reports whether Kill has been called.
func (t *FS) Killed() bool {
	t.alive.RLock()
	defer t.alive.RUnlock()
	return t.killed
}

// WhileAlive returns a writer for a store's log that falls silent at Kill.
func (t *FS) WhileAlive(w io.Writer) io.Writer { return whileAlive{w, t} }

type whileAlive struct {
	io.Writer
	fs *FS
}

func (w whileAlive) Write(p []byte) (int, error) {
	if w.fs.Killed() {
		return len(p), nil
	}
	return w.Writer.Write(p)
}
