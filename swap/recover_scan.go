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
	recoveryScanners = 8
	// offerBatch is how many records go to the Restorer at once. It takes one batch at a time, and with smaller
	// ones the scanners would spend as long handing it over as it spends at work.
	offerBatch = 4096
)

// scanAll is the recovery scan: it reads the summaries, and the records that have none, and gives the marked records to the Restorer.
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
	mem, err := env.vm.Map(min(max(int(env.memory/16)/size, 4), recoveryScanners) * size)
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
	buf     []byte
	window  window
	pace    readPace
	summary format.Summary
	batch   []Saved
	marked  bitmapSnapshot // of the last segment, less the records that were found
}

func (sc *recoveryScanner) restoreSegment(id segmentID) (scanLoss, error) {
	owner, batch := sc.store.table.segments[id].owner, sc.batch[:0]
	defer func() { sc.batch = batch }()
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

// scan calls visit for each record of a segment that is marked and not expired, and is in a summary or intact as far as its head.
// It passes over what it cannot read, unless that may be kept records.
func (sc *recoveryScanner) scan(id segmentID, visit func(scannedRecord) error) (loss scanLoss, err error) {
	s, g := sc.store, &sc.store.table.segments[id]
	if err := s.bitmap.snapshot(&sc.marked, id); err != nil {
		return loss, err
	}
	sc.window = window{file: s.files.of(g.owner), buf: sc.buf, segment: id}
	sc.pace.restart()
	for off := g.firstRecordOffset(); sc.marked.left > 0 && off < g.written; {
		sc.window.moveTo(id)
		frame, head, err := sc.window.record(off, off+format.MaxFootprint, sc.pace.ahead(off, g.written), g.generation())
		switch {
		case err == nil:
			off, err = sc.visitFrame(id, off, frame, head, visit)
			if err != nil {
				return loss, err
			}
		case errors.Is(err, ErrChecksum):
			sc.pace.metNothing(off)
			off += 8
		case errors.Is(err, ErrUnavailable), sc.pace.byPage(off) && s.table.kept(g):
			return loss, err
		case sc.pace.byPage(off):
			off = off&^(page-1) + page
			loss.why = cmp.Or(loss.why, err)
		default:
			sc.pace.failed(off, len(sc.buf))
		}
	}
	loss.records = sc.marked.left
	if len(sc.marked.damaged) > 0 && loss.why == nil {
		loss.why = fmt.Errorf("%s has damaged words, whose records are dropped", s.bitmap.path())
	}
	return loss, nil
}

// visitFrame visits the record at an offset, or those of the summary there, and returns the offset after them.
func (sc *recoveryScanner) visitFrame(id segmentID, off int64, frame format.Frame, head []byte, visit func(scannedRecord) error) (next int64, err error) {
	t := &sc.store.table
	g := &t.segments[id]
	in := stretch{id: id, gen: g.generation()}
	if !frame.IsSummary() {
		sc.pace.metRecord(frame)
		if hash, expiry, ok := sc.restorer.Identify(g.owner, head, int(frame.BodyLen)); ok {
			err = sc.visitIfCurrent(g.owner, scannedRecord{t.ticketAt(in, off, frame.Footprint()), hash, expiry}, visit)
		}
		return off + frame.Footprint(), err
	}
	sc.pace.metSummary(frame)
	if wellFormed := sc.summary.Decode(head); !wellFormed {
		return off + frame.Footprint(), nil
	}
	off += sc.summary.Lead
	for _, e := range sc.summary.Entries {
		if off >= g.written {
			break
		}
		if err := sc.visitIfCurrent(g.owner, scannedRecord{t.ticketAt(in, off, e.Size.Footprint()), e.Hash, e.Expiry}, visit); err != nil {
			return off, err
		}
		off += e.Size.Footprint()
	}
	if sc.summary.Padded {
		off = region.RoundUp(off, page)
	}
	return off, nil
}

func (sc *recoveryScanner) visitIfCurrent(owner Owner, r scannedRecord, visit func(scannedRecord) error) error {
	if !sc.store.table.canHold(owner, r.Loc) {
		return nil
	}
	_, off := sc.store.table.locate(r.Loc.position())
	if marked := sc.marked.tickOff(off, r.Loc.Footprint()); !marked {
		return nil
	}
	whole, err := sc.arrived(r.Ticket)
	if err != nil {
		return err
	}
	if !whole || sc.store.env.now.Passed(r.expiry) {
		sc.store.Unmark(r.Loc)
		return nil
	}
	return visit(r)
}

// arrived reports whether all of a record has reached the device. It reads one that a power cut may have lost.
func (sc *recoveryScanner) arrived(ticket Ticket) (bool, error) {
	t := &sc.store.table
	if t.synced == nil || t.isSynced(ticket.Loc) {
		return true, nil
	}
	id, off := t.locate(ticket.Loc.position())
	end := off + ticket.Loc.Footprint()
	ahead := max(end, t.segments[id].written)
	sc.window.moveTo(id)
	err := sc.window.verify(off, end, ahead, ticket.gen)
	if err != nil && !errors.Is(err, ErrChecksum) { // it may be only the read-ahead that failed
		err = sc.window.verify(off, end, end, ticket.gen)
	}
	if errors.Is(err, ErrUnavailable) || err != nil && !errors.Is(err, ErrChecksum) && t.kept(&t.segments[id]) {
		return false, err
	}
	return err == nil, nil
}

// isSynced reports whether a record is known to be on the device.
func (t *segmentTable) isSynced(loc Loc) bool {
	_, offset := t.locate(loc.position())
	for id, n := range t.parts(loc) {
		if offset+n > t.synced[id] {
			return false
		}
		offset = 0
	}
	return true
}
