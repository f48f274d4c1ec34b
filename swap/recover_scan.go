package swap

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

const (
	// recoveryScanners is how many segments are read at once, so that the disk and the index are both kept busy.
	recoveryScanners = 4
	// offerBatch is how many records go to the Restorer at once: enough to overlap their cache misses in its index.
	offerBatch = 64
)

// scanAll is the recovery scan: it reads every segment, and gives the marked records to the Restorer.
// Kept records come first and then the newest, in case the Restorer has no room for all.
func (r recoverer) scanAll() (Recovery, error) {
	found := Recovery{Scanned: true}
	err := r.withScanBuffers(func(buffers [][]byte) error {
		for _, kept := range []bool{true, false} {
			step, err := r.scanSegments(r.store.table.savedSegments(kept), buffers)
			if err != nil {
				return err
			}
			found.add(step)
		}
		return nil
	})
	return found, err
}

// withScanBuffers lends fn a buffer for each scanner, of 1/16 of memory in all. They are mapped apart, but
// count against the part of the region that values will have, which is still untouched.
func (r recoverer) withScanBuffers(fn func(buffers [][]byte) error) error {
	env := r.store.env
	size := int(region.RoundUp(min(max(env.memory/16/recoveryScanners, minScanBuffer), 1<<20), page))
	mem, err := env.vm.Map(recoveryScanners * size)
	if err != nil {
		return fmt.Errorf("map buffers for a scan: %w", err)
	}
	defer env.watchdog.Later(func() { _ = env.vm.Unmap(mem) }) // it fails only for a range that is not mapped
	return fn(slices.Collect(slices.Chunk(mem, size)))
}

// scanSegments restores the segments from the last to the first, on a goroutine for each buffer.
func (r recoverer) scanSegments(ids []segmentID, buffers [][]byte) (found Recovery, err error) {
	counts, err := r.store.bitmap.countMarked(ids)
	if err != nil {
		return found, err
	}
	for owner, n := range counts {
		if n > 0 {
			r.restorer.Expect(Owner(owner), n)
		}
	}
	var left atomic.Int64
	left.Store(int64(len(ids)))
	losses, errs := make([]scanLoss, len(buffers)), make([]error, len(buffers))
	var wg sync.WaitGroup
	for i, buf := range buffers {
		wg.Go(func() {
			scanner := recoveryScanner{recoverer: r, buf: buf}
			for n := left.Add(-1); n >= 0; n = left.Add(-1) {
				loss, err := scanner.restoreSegment(ids[n])
				losses[i].add(loss)
				if err != nil {
					errs[i] = err
					left.Store(0) // which stops the others too
				}
			}
		})
	}
	wg.Wait()
	for _, loss := range losses {
		found.add(loss.recovery())
	}
	return found, cmp.Or(errs...)
}

// scanLoss is what damage has cost a recovery scan.
type scanLoss struct {
	records int64
	why     error // the first, if it is known
}

func (l *scanLoss) add(more scanLoss) {
	l.records += more.records
	l.why = cmp.Or(l.why, more.why)
}

func (l scanLoss) recovery() Recovery {
	if l.why == nil {
		return Recovery{Lost: l.records}
	}
	return Recovery{Lost: l.records, Notes: []error{l.why}}
}

// recoveryScanner is the scanner for a time when there is no RecordIndex to ask yet. It goes by the live bitmap instead.
type recoveryScanner struct {
	recoverer
	buf    []byte
	window window
	marked bitmapSnapshot // of the last segment, less the records that were found
}

func (sc *recoveryScanner) restoreSegment(id segmentID) (scanLoss, error) {
	owner, batch := sc.store.table.segments[id].owner, make([]Saved, 0, offerBatch)
	loss, err := sc.scan(id, func(r scannedRecord) error {
		batch = append(batch, Saved{Key: r.hash, Loc: r.Loc})
		if len(batch) < offerBatch {
			return nil
		}
		full := batch
		batch = batch[:0]
		return sc.offer(owner, full, false)
	})
	if err == nil {
		err = sc.offer(owner, batch, false)
	}
	if err == nil {
		sc.store.bitmap.clearRest(&sc.marked, id)
	}
	return loss, err
}

// scan calls visit for each record of a segment that is marked, intact as far as its head, and not expired.
// It passes over what it cannot read, unless that may be kept records.
func (sc *recoveryScanner) scan(id segmentID, visit func(scannedRecord) error) (loss scanLoss, err error) {
	s, g := sc.store, &sc.store.table.segments[id]
	if err := s.bitmap.snapshot(&sc.marked, id); err != nil {
		return loss, err
	}
	sc.window = window{file: s.files.of(g.owner), buf: sc.buf, segment: id}
	// After an error it reads a page at a time up to this offset, so that a bad sector costs only its page.
	var pageByPageUntil int64
	for off := g.firstRecordOffset(); sc.marked.left > 0 && off < g.written; {
		ahead := max(g.written, off+format.FrameSize)
		if off < pageByPageUntil {
			ahead = region.RoundUp(off+format.FrameSize, page)
		}
		sc.window.moveTo(id)
		frame, head, err := sc.window.record(off, off+format.MaxFootprint, ahead, g.generation())
		switch {
		case err == nil && frame.IsSummary():
			off += frame.Footprint()
		case err == nil:
			r, ok := scannedRecord{Ticket: Ticket{makeLoc(s.table.start(id)+position(off), frame.Footprint()), g.generation()}}, false
			r.hash, r.expiry, ok = sc.restorer.Identify(g.owner, head, int(frame.BodyLen))
			if ok {
				if err := sc.visitIfCurrent(g.owner, off, r, visit); err != nil {
					return loss, err
				}
			}
			off += frame.Footprint()
		case errors.Is(err, ErrChecksum):
			off += 8
		case errors.Is(err, ErrUnavailable), off < pageByPageUntil && s.table.kept(g):
			return loss, err
		case off < pageByPageUntil:
			off = off&^(page-1) + page
			loss.why = cmp.Or(loss.why, err)
		default:
			pageByPageUntil = off + int64(len(sc.buf))
		}
	}
	loss.records = sc.marked.left
	if len(sc.marked.damaged) > 0 && loss.why == nil {
		loss.why = fmt.Errorf("%s has damaged words, whose records are dropped", s.bitmap.path())
	}
	return loss, nil
}

func (sc *recoveryScanner) visitIfCurrent(owner Owner, off int64, r scannedRecord, visit func(scannedRecord) error) error {
	if !sc.store.table.canHold(owner, r.Loc) {
		return nil
	}
	if marked := sc.marked.tickOff(off, r.Loc.Footprint()); !marked {
		return nil
	}
	if sc.store.env.now.Passed(r.expiry) {
		sc.store.Unmark(r.Loc)
		return nil
	}
	return visit(r)
}
