package livemap

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
)

// Durable is the Map that outlasts a power cut. It differs from a Writer in three ways:
//
//   - A batch that clears any bit is synced before its callers go on. One that only sets new records' bits is not.
//   - Its queue is in the region, so that several processes can keep one bitmap, and a death loses no change.
//     There is no goroutine: of the callers that wait, one writes the batch for all.
//   - It is not given up when the disk fails, since nothing could prove that to a later Open. The changes stay queued,
//     and those who have to wait for them fail. Only if the queue overflows, or the file is lost, is the bitmap in doubt.
//
// In a shared store, each method can abandon its caller.
type Durable struct {
	config  DurableConfig
	queue   ring
	writing *lock.LongMutex

	// The writing lock guards these.
	file        vfs.File // nil until it is needed
	incarnation uint64   // of that file
	batch       batch
	page        []byte

	mu      sync.Mutex // guards the rest
	ended   sync.Cond  // a caller has stopped leading
	leading bool       // one of this process's callers is writing a batch, or waiting to
	failure *error     // of the last such caller
}

// DurableConfig is what a Durable works with.
type DurableConfig struct {
	State    *DurableState
	Entries  []RingEntry              // in the region; a power of two of them
	Open     func() (vfs.File, error) // returns the file, with a time limit on its calls
	Watchdog *stall.Watchdog
	Peers    *peers.Group
}

// DurableState is a Durable's state in the region.
type DurableState struct {
	ringState
	writing     lock.Mutex    // held to write a batch, or to change files
	trusted     atomic.Bool   // the file has no bit set that the queue will not clear. Otherwise it is in doubt
	incomplete  atomic.Bool   // bits that should be set may not be
	incarnation atomic.Uint64 // changes with the file
	origin      atomic.Uint64 // of the file
	size        atomic.Int64  // likewise
	synced      atomic.Uint64 // the last change that is known to be on the device
	failedSyncs atomic.Uint64
}

// ErrInDoubt says that the file may mark records that are out of date, until it has been made again.
var ErrInDoubt = errors.New("the live bitmap has failed, and has not been made again yet")

// NewDurable returns this process's handle on a Durable. It is in doubt until some process has called Start.
func NewDurable(config DurableConfig) *Durable {
	d := &Durable{
		config: config, queue: ring{&config.State.ringState, config.Entries, config.Peers},
		writing: lock.NewLongMutex(&config.State.writing, config.Peers), page: make([]byte, region.PageSize),
	}
	d.ended.L = &d.mu
	return d
}

// Start begins to keep a file that is known to mark no record that is out of date. It drops what is queued for any other.
func (d *Durable) Start(origin uint64, size int64) {
	d.writing.LockOrAbandon()
	defer d.writing.Unlock()
	s := d.config.State
	s.done.Store(s.tail.Load())
	s.origin.Store(origin)
	s.size.Store(size)
	s.incarnation.Add(1)
	s.trusted.Store(true)
}

// Incarnation returns a number that changes with each Start.
func (d *Durable) Incarnation() uint64 { return d.config.State.incarnation.Load() }

// Size returns the length of the file.
func (d *Durable) Size() int64 { return d.config.State.size.Load() }

// Grow implements Map.
func (d *Durable) Grow(size int64) { d.config.State.size.Store(size) }

// Active implements Map.
func (d *Durable) Active() bool { return d.config.State.trusted.Load() }

// InDoubt implements Map.
func (d *Durable) InDoubt() bool { return !d.Active() }

// Distrust puts the bitmap in doubt.
func (d *Durable) Distrust() { d.config.State.trusted.Store(false) }

// SetIncomplete notes that bits which should be set may not be.
func (d *Durable) SetIncomplete() { d.config.State.incomplete.Store(true) }

// TakeIncomplete reports whether any bit may have been left unset since the last call.
func (d *Durable) TakeIncomplete() bool { return d.config.State.incomplete.Swap(false) }

// Incomplete is TakeIncomplete that only looks.
func (d *Durable) Incomplete() bool { return d.config.State.incomplete.Load() }

// SyncFailures returns how many syncs of a batch have failed.
func (d *Durable) SyncFailures() uint64 { return d.config.State.failedSyncs.Load() }

// Set implements Map.
func (d *Durable) Set(b Bits) { d.add(RingEntry{bits: b, op: opSet}) }

// SetAgain implements Map. The record may have been flushed, so its batch is synced.
func (d *Durable) SetAgain(b Bits) { d.add(RingEntry{bits: b, op: opSetAgain}) }

// Clear implements Map.
func (d *Durable) Clear(b Bits) { d.add(RingEntry{bits: b, op: opClearAfterSets}) }

// Invalidate implements Map.
func (d *Durable) Invalidate(b Bits, key Fingerprint) {
	d.add(RingEntry{bits: b, op: opInvalidate, key: key})
}

// Suspend implements Map.
func (d *Durable) Suspend(b Bits) {
	d.queue.suspend(b)
	d.add(RingEntry{bits: b, op: opClear})
}

// Resume implements Map.
func (d *Durable) Resume(b Bits) { d.queue.resume(b) }

// add queues a change. If the queue is full it has to write a batch first, whatever locks the caller holds.
func (d *Durable) add(e RingEntry) {
	s := d.config.State
	// Past the end of the file is a record whose write failed for want of a longer file. It was never marked.
	for d.Active() && e.bits.Offset < d.Size() {
		switch d.queue.add(e) {
		case added:
			return
		case maybeSuspended:
			s.incomplete.Store(true)
			return
		}
		if err := d.Wait(); err == nil {
			continue
		}
		if e.op.sets() {
			s.incomplete.Store(true)
		} else {
			d.Distrust()
		}
		return
	}
}

// Pending implements Map. It also keeps a write from taking effect after another call
// has been abandoned, since that may have left a record marked that only the repair will unmark.
func (d *Durable) Pending(key Fingerprint) bool {
	d.config.Peers.AbandonIfBroken()
	return d.InDoubt() || d.queue.invalidates(key)
}

// Wait implements Map. Bits that are cleared are then on the device, and bits that are set are in the page cache.
func (d *Durable) Wait() error {
	s := d.config.State
	target := s.tail.Load()
	for d.Active() && s.done.Load() < target {
		if err := d.leadOrFollow(target); err != nil && s.done.Load() < target {
			return err
		}
	}
	if d.InDoubt() {
		return ErrInDoubt
	}
	return nil
}

// leadOrFollow writes a batch, or waits for the one that another goroutine is writing.
func (d *Durable) leadOrFollow(target uint64) (err error) {
	d.mu.Lock()
	if d.leading {
		defer d.mu.Unlock()
		d.ended.Wait()
		if d.failure != nil {
			return *d.failure
		}
		return nil
	}
	d.leading = true
	d.mu.Unlock()
	defer func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.leading, d.failure = false, nil
		if err != nil {
			failure := err
			d.failure = &failure
		}
		d.ended.Broadcast()
	}()
	d.writing.LockOrAbandon()
	defer d.writing.Unlock()
	if d.config.State.done.Load() >= target { // another process has written it
		return nil
	}
	return d.writeQueued(false)
}

// Sync is Wait, after which everything that has been written to the file is on the device.
func (d *Durable) Sync() error {
	d.writing.LockOrAbandon()
	defer d.writing.Unlock()
	return d.writeQueued(true)
}

// Unsynced reports whether Sync has any change to write or to sync.
func (d *Durable) Unsynced() bool { return d.config.State.synced.Load() < d.config.State.tail.Load() }

// writeQueued needs the writing lock.
func (d *Durable) writeQueued(alwaysSync bool) error {
	if d.config.Watchdog.Stalled() { // and the batch may be that call's
		return stall.ErrStalled
	}
	if err := d.openFile(); err != nil {
		return err
	}
	end, ops := d.queue.copyTo(&d.batch)
	file := stall.Untimed(d.file)
	err := d.config.Watchdog.Run(func() error { return d.writeBatch(file, ops, alwaysSync) })
	if errors.Is(err, io.EOF) { // it has been cut short
		d.Distrust()
		return ErrInDoubt
	}
	if err == nil {
		d.config.State.done.Store(end)
	}
	if err == nil && (alwaysSync || ops.needSync()) {
		d.config.State.synced.Store(end)
	}
	return err
}

// writeBatch can be repeated after an error.
func (d *Durable) writeBatch(file vfs.File, ops opMask, alwaysSync bool) error {
	sync := func() error {
		err := file.Sync()
		if err != nil { // the page cache forgets what it has failed to write, and the bits that were set lately may be among that
			d.config.State.incomplete.Store(true)
			d.config.State.failedSyncs.Add(1)
		}
		return err
	}
	d.batch.merge()
	pages := newPageCache(file, d.page) // which starts empty, since other processes write the file too
	err := d.batch.writeSets(pages)
	if err == nil && ops.has(opClearAfterSets) {
		err = sync()
	}
	if err == nil {
		err = d.batch.writeClears(pages)
	}
	if err != nil || !alwaysSync && !ops.needSync() {
		return err
	}
	if err = sync(); err != nil {
		// Make the pages dirty again. After a kill, the next store trusts the page cache once its own sync has succeeded.
		_ = d.batch.write(pages)
	}
	return err
}

// openFile makes sure that the file which is open is the one that was last started. It needs the writing lock.
func (d *Durable) openFile() error {
	s := d.config.State
	if d.InDoubt() {
		return ErrInDoubt
	}
	if d.file != nil && d.incarnation == s.incarnation.Load() {
		return nil
	}
	d.closeFile()
	file, _, err := d.OpenStarted()
	if err == nil {
		d.file, d.incarnation = file, s.incarnation.Load()
	}
	return err
}

// OpenStarted opens the file that was last started. If that is no longer there, the bitmap is in doubt.
func (d *Durable) OpenStarted() (vfs.File, vfs.Info, error) {
	s := d.config.State
	size := s.size.Load() // first, since the file may be growing
	file, err := d.config.Open()
	if errors.Is(err, fs.ErrNotExist) {
		d.Distrust()
		return nil, vfs.Info{}, fmt.Errorf("its file has gone: %w", ErrInDoubt)
	} else if err != nil {
		return nil, vfs.Info{}, err
	}
	info, err := file.Stat()
	if err == nil && (info.Origin != s.origin.Load() || info.Size < size) {
		d.Distrust()
		err = fmt.Errorf("its file has been replaced: %w", ErrInDoubt)
	}
	if err != nil {
		return nil, vfs.Info{}, errors.Join(err, file.Close())
	}
	return file, info, nil
}

func (d *Durable) closeFile() {
	if d.file != nil {
		_ = d.file.Close() // every write has had its own result
		d.file = nil
	}
}

// Revoke implements Map. The bitmap is in doubt until the next Start, so it is up to the caller to get rid of the file before that.
func (d *Durable) Revoke(error) error {
	d.Distrust()
	return nil
}

// Close implements Map. What is queued stays so, for the other processes.
func (d *Durable) Close() { d.closeFile() }

// Repair frees the locks and ends the suspensions after a death. It calls suspended with the generation of each record
// that has lost its bit to one, or puts the bitmap down as incomplete.
func (d *Durable) Repair(suspended func(generation uint64)) {
	d.config.State.writing.Reset()
	if all := d.queue.repair(suspended); !all {
		d.config.State.incomplete.Store(true)
	}
}
