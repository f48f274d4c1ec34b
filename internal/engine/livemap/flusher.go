package livemap

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"
	"time"

	"github.com/swapcache/swapcache/internal/base/holdtime"
	"github.com/swapcache/swapcache/internal/base/stall"
)

const (
	// tries is how often a batch is attempted. A passing error should not cost the whole bitmap.
	tries = 3

	// The time limit is counted in steps, so that a process which has been stopped does not blame the disk.
	// The last step is for the revocation.
	steps = 4
)

// run is the goroutine that writes the batches, and revokes the bitmap if it must.
func (w *Writer) run() {
	pages := newPageCache(w.config.File, w.config.Cache)
	var b batch
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.Active() && w.cause == nil {
		if w.wanted.Load() {
			w.writeBatch(&b, pages)
		} else {
			w.work.Wait()
		}
	}
	if w.cause != nil {
		w.revoke()
	}
}

// writeBatch is called with mu held, and lets go of it meanwhile.
func (w *Writer) writeBatch(b *batch, pages *pageCache) {
	defer holdtime.LiveBitmap.Begin().End()
	w.wanted.Store(false)
	w.taken.Add(1)
	w.queue.drain(b, w.config.MaxBatch)
	w.startTimeout()
	w.progress.Broadcast()
	w.mu.Unlock()

	b.merge()
	err := b.write(pages)
	for try := 1; err != nil && try < tries; try++ {
		err = b.write(pages)
	}
	if errors.Is(err, io.EOF) {
		err = errors.New("it has been cut short")
	}

	w.mu.Lock()
	if w.cause == nil {
		w.cause = err
	}
	if w.cause == nil {
		w.written.Store(w.taken.Load())
		w.timeout.running = false
		b.reset(w.config.MaxBatch)
		w.progress.Broadcast()
	}
}

// revoke is called with mu held, and lets go of it meanwhile.
func (w *Writer) revoke() {
	if !w.timeout.running {
		w.startTimeout()
	}
	w.mu.Unlock()
	err := w.discardFile()
	w.mu.Lock()
	w.timeout.running = false
	w.timeout.timer.Stop()

	// An unlink that came late could remove the next bitmap, so the disk counts as stalled until it is over.
	if w.timeout.unlinking && w.timeout.overdue == nil {
		w.timeout.overdue = w.config.Watchdog.Overrun()
	}
	w.stop(err)
	if overdue := w.timeout.overdue; overdue != nil {
		w.mu.Unlock()
		w.timeout.helpers.Wait()
		overdue()
		w.mu.Lock()
	}
}

// discardFile makes sure that no restart will trust the file.
func (w *Writer) discardFile() error {
	errTruncate := w.config.File.Truncate(0) // first, since its name may lead elsewhere by now
	if errTruncate == nil {
		return nil
	}
	errUnlink := w.config.Unlink()
	if errUnlink == nil || errors.Is(errUnlink, fs.ErrNotExist) {
		return nil
	}
	// A file system that has shut down, or that an error has turned read-only, takes no writes until it is
	// mounted again, or at least has counted the error. Either way no witness will vouch for the bitmap.
	if errors.Is(errTruncate, syscall.EROFS) || w.config.File.ShutDown() {
		return nil
	}
	return errors.Join(errTruncate, errUnlink)
}

// stop lets every caller go on without the bitmap, or fails them all if it could not be revoked. mu must be held.
func (w *Writer) stop(err error) {
	if err != nil {
		w.revokeErr = fmt.Errorf("the live bitmap can be neither written nor removed: %w", errors.Join(w.cause, err))
	}
	w.inDoubt.Store(err != nil)
	if w.Active() || err != nil {
		w.config.Revoked(errors.Join(w.cause, err))
	}
	w.stopped.Store(true)
	w.progress.Broadcast()
}

// startTimeout is called with mu held.
func (w *Writer) startTimeout() {
	t := &w.timeout
	t.running, t.steps = true, 0
	if w.config.Watchdog.Stalled() { // callers have waited for the disk once already
		t.steps = steps - 2
	}
	if t.timer == nil {
		t.timer = time.AfterFunc(w.step(), w.tick)
	} else {
		t.timer.Reset(w.step())
	}
}

func (w *Writer) step() time.Duration { return w.config.Watchdog.Limit / steps }

// tick counts a step against a call that has not returned.
//
// On a frozen or hung file system the revocation hangs too, but callers need not wait for it to end. Once the unlink
// is in the kernel, no signal stops it, and the process keeps its lock on the directory until all its threads have
// left the kernel. So even after a kill, the file is gone before another store can open the directory.
func (w *Writer) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	t := &w.timeout
	if !t.running || !w.Active() {
		return
	}
	t.steps++
	switch {
	case t.steps < steps-1:
		t.timer.Reset(w.step())
	case !t.unlinking:
		if w.cause == nil {
			w.cause = stall.ErrStalled
		}
		t.unlinking = true
		t.helpers.Go(func() {
			t.timer.Reset(w.step()) // from here, so that the last step starts once the call is sure to be made
			if err := w.config.Unlink(); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.EROFS) {
				w.mu.Lock()
				defer w.mu.Unlock()
				t.unlinkErr = err
			}
		})
	default:
		t.overdue = w.config.Watchdog.Overrun()
		w.stop(t.unlinkErr)
	}
}
