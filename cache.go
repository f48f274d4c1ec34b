package swapcache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"time"

	"github.com/swapcache/swapcache/kv"
)

// KindName is the name of a Cache's kind in its Store.
const KindName = "cache"

// Cache maps keys to values. It is safe for concurrent use.
type Cache struct {
	store *kv.Store
	kind  *kv.Kind
}

// Open makes a Cache with the entries that Dir holds, or joins the Shared one if it is there. The caller must Close it.
// If Dir is another live store's it returns ErrBusy; [OpenContext] waits instead.
func Open(opts Options) (*Cache, error) { return openWith(opts, open) }

// openWith translates the options for a function that opens the store.
func openWith(opts Options, open func(kv.Options) (*Cache, error)) (*Cache, error) {
	if opts.DefaultTTL < 0 {
		return nil, fmt.Errorf("swapcache: Options.DefaultTTL is %v; it must be positive, or zero for none", opts.DefaultTTL)
	}
	c, err := open(kv.Options{
		MaxMemory: opts.MaxMemory, WriteBudget: opts.WriteBudget,
		Memory: opts.Memory, Dir: opts.Dir, Disk: opts.Disk, Shared: opts.Shared, BufferedIO: opts.BufferedIO,
		Scratch: opts.Scratch, Durable: opts.Durable, Compress: opts.Compress, DiskTimeout: opts.DiskTimeout, Logger: opts.Logger,
		Mode: opts.Mode, Lock: opts.Lock, Pages: opts.Pages,
	})
	if err == nil {
		c.kind = c.kind.WithDefaultTTL(opts.DefaultTTL)
	}
	return c, err
}

// Remove deletes a shared cache, given its Shared file: the swap files too. It refuses while any process has it open.
func Remove(shared string) error { return kv.Remove(shared) }

func open(opts kv.Options) (*Cache, error) {
	store, err := kv.Open(opts)
	if err != nil {
		return nil, err
	}
	return newCache(store)
}

// newCache takes over a store, which it closes if it fails.
func newCache(store *kv.Store) (*Cache, error) {
	kind, err := store.CreateKind(KindName, kv.KindOptions{})
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return &Cache{store, kind}, nil
}

// Set stores a copy of value under key. If RAM is full it waits for the disk.
func (c *Cache) Set(key, value []byte) error { return c.kind.Set(key, value) }

// SetWithTTL is Set for an entry that expires after ttl. A ttl of zero means Options.DefaultTTL, and a negative one is an error.
func (c *Cache) SetWithTTL(key, value []byte, ttl time.Duration) error {
	return c.kind.SetWithTTL(key, value, ttl)
}

// SetFrom stores all that r gives, up to a quarter of Options.Disk, and returns how many bytes it read. The value appears whole
// when r has ended, and after any error the key has the value that it had. [kv.Kind.SetFrom] has the detail.
func (c *Cache) SetFrom(key []byte, r io.Reader, ttl time.Duration) (n int64, err error) {
	return c.kind.SetFrom(key, r, ttl)
}

// Reader opens the key's value, of any size, or returns ErrNotFound. The caller must Close it.
// It gives that one version, or an error once the key no longer has it.
func (c *Cache) Reader(key []byte) (*Reader, error) { return c.kind.Reader(key) }

// Get appends the key's value to dst and returns the result, so it allocates only
// if dst is short of room. With an error, such as ErrNotFound, it returns dst.
// For a value from SetFrom that is over Set's limit, it and the other calls that hand over a whole value return ErrTooLarge.
func (c *Cache) Get(dst, key []byte) ([]byte, error) { return c.kind.Get(dst, key) }

// GetMany returns the keys' values in order, with nil for each that is absent. It reads those on disk at the same time.
func (c *Cache) GetMany(keys [][]byte) ([][]byte, error) { return c.kind.GetMany(keys) }

// GetOrLoad is Get, except that on a miss it calls load, once however many callers there are, and stores the result.
// Errors are not stored, and a Set or Delete during the load wins. [kv.Kind.GetOrLoad] has the detail.
func (c *Cache) GetOrLoad(ctx context.Context, dst, key []byte, load Loader) ([]byte, error) {
	return c.kind.GetOrLoad(ctx, dst, key, load)
}

// View calls fn with the key's value in the cache's own memory, without a copy, and returns fn's error. fn must
// neither change the value nor keep it. It may call the cache, even to overwrite the key or to Close: the value stays
// as it is until fn returns.
func (c *Cache) View(key []byte, fn func(value []byte) error) error { return c.kind.View(key, fn) }

// Delete removes the key. It returns nil for an absent one.
func (c *Cache) Delete(key []byte) error { return c.kind.Delete(key) }

// Acquire returns a reference to the key's value, without a copy. The value stays as it is until the caller Releases
// the Ref, which it must do.
func (c *Cache) Acquire(key []byte) (*Ref, error) { return c.kind.Acquire(key) }

// GetVersion is Get, and also returns the value's version.
func (c *Cache) GetVersion(dst, key []byte) ([]byte, Version, error) {
	return c.kind.GetVersion(dst, key)
}

// Stat returns the size, expiry and version of the key's value, without reading it. It returns ErrNotFound for an absent
// key. It is no use of the entry: it neither keeps it from being evicted, nor counts as a hit or a miss.
func (c *Cache) Stat(key []byte) (Info, error) { return c.kind.Stat(key) }

// SetIfAbsent does a SetWithTTL only if the key has no value, and reports whether it did.
func (c *Cache) SetIfAbsent(key, value []byte, ttl time.Duration) (stored bool, err error) {
	return c.kind.SetIfAbsent(key, value, ttl)
}

// CompareAndSwap does a SetWithTTL only if the key's value still has the given version, and reports whether it did.
// Version zero stands for no value.
func (c *Cache) CompareAndSwap(key, value []byte, version Version, ttl time.Duration) (swapped bool, err error) {
	return c.kind.CompareAndSwap(key, value, version, ttl)
}

// Replace is like CompareAndSwap, but the new value keeps the old one's expiry. The key must already have a value.
func (c *Cache) Replace(key, value []byte, version Version) (replaced bool, err error) {
	return c.kind.Replace(key, value, version)
}

// CompareAndDelete deletes the key only if its value still has the given version, and reports whether the version
// matched. Version zero stands for no value.
func (c *Cache) CompareAndDelete(key []byte, version Version) (matched bool, err error) {
	return c.kind.CompareAndDelete(key, version)
}

// Add adds delta to the key's value in one step, and returns the sum. The value is an int64 in decimal text,
// and keeps its expiry. An absent or evicted key counts as zero. Any other value, or an overflow, is an error.
func (c *Cache) Add(key []byte, delta int64) (sum int64, err error) { return c.kind.Add(key, delta) }

// Touch makes the key expire after ttl. A ttl of zero means Options.DefaultTTL. It returns ErrNotFound for an absent
// key.
func (c *Cache) Touch(key []byte, ttl time.Duration) error { return c.kind.Touch(key, ttl) }

// Len returns the number of entries in both tiers. An expired entry counts until a call or a background sweep removes
// it.
func (c *Cache) Len() (int64, error) { return c.kind.Len() }

// Clear deletes every entry. One that is set meanwhile may stay.
func (c *Cache) Clear() error { return c.kind.Clear() }

// All yields the entries of both tiers whose keys start with prefix, in no order. A value that is too large for Get
// comes with no Value and ErrTooLarge, and the walk goes on. Any other error is the last thing that it yields.
// A key that is there throughout comes exactly once. The loop's body may call the cache.
// If the disk is out of reach it yields ErrUnavailable, rather than leave keys out.
func (c *Cache) All(prefix []byte) iter.Seq2[Entry, error] { return c.kind.All(prefix) }

// Keys is All for the keys alone, which are the caller's to keep. It reads only the start of each swapped entry.
func (c *Cache) Keys(prefix []byte) iter.Seq2[[]byte, error] { return c.kind.Keys(prefix) }

// Store returns the store under the cache, for other kinds and for metrics. Closing either closes both.
func (c *Cache) Store() *kv.Store { return c.store }

// Kind returns the cache's kind in that store, with its default TTL. Package typed takes it.
func (c *Cache) Kind() *kv.Kind { return c.kind }

// Resize changes the limit on RAM, up to Options.MaxMemory. Shrinking swaps the coldest entries
// out, and gives their pages back to the system. [kv.Store.Resize] has the limits.
func (c *Cache) Resize(memory int64) error { return c.store.Resize(memory) }

// Stats returns the present figures, or after Close the last ones.
func (c *Cache) Stats() Stats { return c.store.Stats() }

// Flush makes every write that has returned survive a kill of the process, and with Options.Durable a power cut too.
// It evicts nothing: if the disk lacks room it saves what fits, and returns ErrFull.
func (c *Cache) Flush() error { return c.store.Flush() }

// Close waits for the calls in flight, saves the entries in Dir for the next Open, and gives up
// the memory. Later calls return ErrClosed, and a second Close does nothing.
// After a Shutdown that was cut short, it waits for the rest of that work and returns its error.
func (c *Cache) Close() error { return c.store.Close() }

// Shutdown is Close that returns by the time ctx ends, with ctx's error if that cut it short. It saves the hottest entries first.
// If it is cut short, Dir stays locked until the work in the background ends, which Close waits for.
func (c *Cache) Shutdown(ctx context.Context) error { return c.store.Shutdown(ctx) }
