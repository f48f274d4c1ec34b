package swapcache

import (
	"errors"
	"fmt"
	"time"

	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/virtmem"
)

// The errors that callers act on. Match them with errors.Is.
var (
	// ErrNotFound says that the key has no value.
	ErrNotFound = kv.ErrNotFound
	// ErrTooLarge says that a key or a value is over its limit.
	ErrTooLarge = kv.ErrTooLarge
	// ErrClosed says that Close has been called.
	ErrClosed = kv.ErrClosed
	// ErrFull says that View callbacks held, for seconds, the memory that a large value needed.
	ErrFull = kv.ErrFull
)

// Options configures a Cache. Only Memory is required. Sizes are in bytes.
type Options struct {
	Memory     int64  // all the RAM the cache uses: values, index, I/O buffers. 4 MiB or more
	Dir        string // swap directory, created if missing; "" means RAM only
	Disk       int64  // cap on the cache's files under Dir. 1 MiB or more, if there is a Dir
	Shared     string // file to hold the RAM tier, for several processes; not supported yet
	BufferedIO bool   // go through the page cache; the default is direct I/O where it works

	Lock      LockMode // whether to keep the RAM out of the system's swap
	HugePages bool     // use huge pages if there are any; Stats says what was obtained
}

// LockMode says how hard to try to keep the cache out of the system's swap.
type LockMode = virtmem.LockMode

// The lock modes.
const (
	LockBestEffort = virtmem.LockBestEffort // lock as much as the process may; the default
	LockOff        = virtmem.LockOff        // lock nothing
	LockStrict     = virtmem.LockStrict     // lock everything, or fail to open
)

// Stats has hits by tier, misses, evictions by reason, bytes by purpose and swap traffic.
type Stats = kv.Stats

// Cache maps keys to values. It is safe for concurrent use.
type Cache struct {
	store *kv.Store
	kind  *kv.Kind
}

// Open makes an empty Cache, which the caller must Close.
func Open(opts Options) (*Cache, error) {
	if opts.Shared != "" {
		return nil, fmt.Errorf("swapcache: Options.Shared: %w in this release; leave it empty", errors.ErrUnsupported)
	}
	return open(kv.Options{
		Memory: opts.Memory, Dir: opts.Dir, Disk: opts.Disk, BufferedIO: opts.BufferedIO,
		Lock: opts.Lock, HugePages: opts.HugePages,
	})
}

func open(opts kv.Options) (*Cache, error) {
	store, err := kv.Open(opts)
	if err != nil {
		return nil, err
	}
	kind, err := store.Kind("cache")
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return &Cache{store, kind}, nil
}

// Set stores a copy of value under key. If RAM is full it waits for the disk.
func (c *Cache) Set(key, value []byte) error { return c.kind.Set(key, value) }

// SetWithTTL is Set for an entry that expires after ttl. A ttl of zero means never, and a negative one is an error.
func (c *Cache) SetWithTTL(key, value []byte, ttl time.Duration) error {
	return c.kind.SetWithTTL(key, value, ttl)
}

// Get appends the key's value to dst and returns the result, so it allocates only
// if dst is short of room. With an error, such as ErrNotFound, it returns dst.
func (c *Cache) Get(dst, key []byte) ([]byte, error) { return c.kind.Get(dst, key) }

// View calls fn with the key's value where it lies, without a copy, and returns
// fn's error. fn must neither change the value nor keep it. It may call the cache,
// even to overwrite the key or to Close: the value stays as it is until fn returns.
func (c *Cache) View(key []byte, fn func(value []byte) error) error { return c.kind.View(key, fn) }

// Delete removes the key. It returns nil for an absent one.
func (c *Cache) Delete(key []byte) error { return c.kind.Delete(key) }

// Stats returns the present figures, or after Close the last ones.
func (c *Cache) Stats() Stats { return c.store.Stats() }

// Close waits for the calls in flight, frees the memory and removes the swap file.
// Later calls return ErrClosed, and a second Close does nothing.
func (c *Cache) Close() error { return c.store.Close() }
