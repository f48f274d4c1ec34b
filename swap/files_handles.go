package swap

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/vfs"
)

// maxOpen is the most files that a Store keeps open, however many owners it has. It leaves most of a usual limit of 1,024 to the program.
const maxOpen = 64

// handle is an open swap file, with a reference count.
type handle struct {
	vfs.File
	untimed  vfs.File
	path     vfs.Path
	fileID   uint64       // of its owner's account, when it was opened
	extended position     // the file is known to reach this far; guarded by the table lock
	direct   atomic.Bool  // it bypasses the page cache
	users    atomic.Int32 // calls in progress, plus 1 while it is in the cache. At 0 it is closed
}

// acquire adds a user, unless the handle has been closed.
func (h *handle) acquire() bool {
	for {
		n := h.users.Load()
		if n == 0 {
			return false
		}
		if h.users.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

func (h *handle) release() {
	left := h.users.Add(-1)
	if left == 0 {
		_ = h.Close() // every write has had its own result
	}
}

// handleCache is this process's open swap files. A hit takes no lock.
type handleCache struct {
	byOwner [MaxOwners]atomic.Pointer[handle]
	mu      sync.Mutex // held to change byOwner, and so across the opening of a file; guards order
	order   []Owner    // oldest first
}

// get returns owner's file with the given ID, and calls open if it must. The caller must
// release it after one read or write, without getting another first, or a full cache could deadlock.
func (c *handleCache) get(owner Owner, fileID uint64, open func() (*handle, error)) (*handle, error) {
	if h := c.acquire(owner, fileID); h != nil {
		return h, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.acquire(owner, fileID); h != nil {
		return h, nil
	}
	c.drop(owner)
	for len(c.order) >= maxOpen {
		idle := slices.IndexFunc(c.order, func(o Owner) bool { return c.byOwner[o].Load().users.Load() == 1 })
		if idle >= 0 {
			c.drop(c.order[idle])
		} else {
			time.Sleep(50 * time.Microsecond) // about one read
		}
	}
	h, err := open()
	if err != nil {
		return nil, err
	}
	h.fileID = fileID
	h.users.Store(2) // the cache and the caller
	c.byOwner[owner].Store(h)
	c.order = append(c.order, owner)
	return h, nil
}

// acquire returns nil for a miss.
func (c *handleCache) acquire(owner Owner, fileID uint64) *handle {
	h := c.byOwner[owner].Load()
	if h == nil || h.fileID != fileID {
		return nil
	}
	if open := h.acquire(); !open {
		return nil
	}
	return h
}

// forget closes owner's file as soon as nothing is using it.
func (c *handleCache) forget(owner Owner) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drop(owner)
}

// drop is forget with mu held.
func (c *handleCache) drop(owner Owner) {
	h := c.byOwner[owner].Swap(nil)
	if h != nil {
		c.order = slices.DeleteFunc(c.order, func(o Owner) bool { return o == owner })
		h.release()
	}
}
