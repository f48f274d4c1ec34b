package livemap

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

// Config is what a Writer works with.
type Config struct {
	File     vfs.File     // without a time limit
	Size     int64        // of File, in whole pages
	Cache    []byte       // memory for copies of its pages: one or more. It is in use for as long as the Watchdog has calls overdue
	Unlink   func() error // removes File's name, without a time limit
	Watchdog *stall.Watchdog
	Revoked  func(cause error) // is told why, with the Writer locked
	MaxBatch int               // changes that a batch usually has room for
}

// Writer is the Map of a private store that is not durable. It keeps one file's bitmap up to date until it is revoked or closed.
// A nil Writer stands for no bitmap.
type Writer struct {
	config Config

	stopped   atomic.Bool // no change is taken any more
	inDoubt   atomic.Bool // revokeErr is not nil
	lingering atomic.Bool // the queue will be written when lingerTimer fires
	wanted    atomic.Bool // it is to be written now. It changes under mu
	size      atomic.Int64
	taken     atomic.Uint64 // batches that the goroutine has begun. It changes under mu
	written   atomic.Uint64 // and that it has finished; likewise
	_         [region.LineSize]byte

	queue   queue
	pending pendingKeys

	mu          sync.Mutex // guards the rest. It is taken to wait, but not to queue a change
	work        sync.Cond  // wakes the goroutine
	progress    sync.Cond  // wakes those who wait for it
	lingerTimer *time.Timer
	cause       error // why the bitmap is to be revoked, or was
	revokeErr   error // why that failed
	timeout     timeout
}

// timeout is the state of the time limit on the batch or the revocation in hand.
type timeout struct {
	timer     *time.Timer
	running   bool
	steps     int
	unlinking bool
	unlinkErr error
	overdue   func() // tells the Watchdog that the calls which were given up on have returned
	helpers   sync.WaitGroup
}

// Start returns a Writer, which the caller must Close.
func Start(config Config) *Writer {
	w := &Writer{config: config}
	w.work.L, w.progress.L = &w.mu, &w.mu
	w.size.Store(config.Size)
	w.lingerTimer = time.AfterFunc(linger, w.endLinger)
	go w.run()
	return w
}

// Active implements Map.
func (w *Writer) Active() bool { return w != nil && !w.stopped.Load() }

// Grow implements Map.
func (w *Writer) Grow(size int64) { w.size.Store(size) }

// Set implements Map.
func (w *Writer) Set(b Bits) { w.SetAgain(b) }

// SetAgain implements Map.
func (w *Writer) SetAgain(b Bits) {
	if !w.awaitRoom(b) {
		return
	}
	s, i := w.queue.lock(b.Address)
	if !slices.Contains(s.suspended, b) {
		w.queue.add(i, change{Address: b.Address, set: b.Mask})
	}
	s.mu.Unlock()
	if !w.lingering.Load() && !w.lingering.Swap(true) {
		w.lingerTimer.Reset(linger)
	}
}

// linger is how long a bit that is set may stay queued. It is about the time that a swap-out takes to mark its records.
const linger = 2 * time.Millisecond

func (w *Writer) endLinger() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lingering.Store(false)
	if !w.queue.empty() {
		w.wake()
	}
}

// Clear implements Map.
func (w *Writer) Clear(b Bits) {
	if w.awaitRoom(b) {
		s, i := w.queue.lock(b.Address)
		w.queue.add(i, change{Address: b.Address, clear: b.Mask})
		s.mu.Unlock()
	}
}

// Invalidate implements Map.
func (w *Writer) Invalidate(b Bits, key Fingerprint) {
	w.Clear(b)
	// A batch is counted before it takes the queue, so the change is in the next one at the latest.
	batch := w.taken.Load() + 1
	keys := w.pending.add(key, batch, w.config.MaxBatch)
	w.relieve(keys, batch)
}

// Suspend implements Map.
func (w *Writer) Suspend(b Bits) {
	s, _ := w.queue.lock(b.Address)
	s.suspended = append(s.suspended, b) // even for a bit that the file does not reach yet: it may grow, and be filled in, before Resume
	s.mu.Unlock()
	w.Clear(b)
}

// Resume implements Map.
func (w *Writer) Resume(b Bits) {
	s, _ := w.queue.lock(b.Address)
	defer s.mu.Unlock()
	i := slices.Index(s.suspended, b)
	s.suspended = slices.Delete(s.suspended, i, i+1)
}

// backlog is how many batches' worth may be queued before a caller has to wait with its own locks held. Those that drop
// many records Wait between their steps instead, and this leaves room for a step: a tablet, a superblock or a segment.
const backlog = 16

// awaitRoom returns once the queue has room for a change. It returns false if there is no point in the change.
func (w *Writer) awaitRoom(b Bits) bool {
	if !w.Active() {
		return false
	}
	w.relieve(int(w.queue.len.Load()), w.taken.Load()+1)
	// Past the end of the file is a record whose write failed for want of a longer file. It was never marked.
	return w.Active() && b.Offset+format.WordSize <= w.size.Load()
}

// relieve has a batch written if that many changes or keys are enough for one. If they are too many, it waits until it is begun.
func (w *Writer) relieve(queued int, batch uint64) {
	tooMany := queued >= backlog*w.config.MaxBatch
	if queued < w.config.MaxBatch/2 || w.wanted.Load() && !tooMany {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.taken.Load() < batch {
		w.wake()
	}
	for tooMany && w.taken.Load() < batch && w.Active() {
		w.progress.Wait()
	}
}

func (w *Writer) wake() {
	w.wanted.Store(true)
	w.work.Signal()
}

// Pending implements Map.
func (w *Writer) Pending(key Fingerprint) bool {
	if !w.Active() {
		return w.InDoubt()
	}
	if !w.pending.has(key, w.written.Load()) {
		return false
	}
	// The change may have gone into an earlier batch than was reckoned, and then there need not be another.
	return !w.queue.empty() || w.taken.Load() > w.written.Load()
}

// Wait returns once a kill would undo none of the changes queued so far, because they are written or the bitmap is
// revoked. It waits for two batches at most, each within the Watchdog's limit. It returns an error if neither could be done.
func (w *Writer) Wait() error {
	if w == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	last := w.taken.Load()
	if !w.queue.empty() {
		last++
		w.wake()
	}
	for w.written.Load() < last && w.Active() {
		w.progress.Wait()
	}
	return w.revokeErr
}

// Revoke gives the bitmap up, and returns as Wait does.
func (w *Writer) Revoke(cause error) error {
	if w == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.cause == nil {
		w.cause = cause
		w.wake()
	}
	for w.Active() {
		w.progress.Wait()
	}
	return w.revokeErr
}

// InDoubt implements Map.
func (w *Writer) InDoubt() bool { return w != nil && w.inDoubt.Load() }

// Close writes what is queued, and stops. No change may follow. The file must stay open while the Watchdog has calls overdue.
func (w *Writer) Close() {
	if w == nil {
		return
	}
	_ = w.Wait() // Revoked has been told
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.timeout.running && w.Active() {
		w.progress.Wait()
	}
	w.stopped.Store(true)
	w.wake()
}
