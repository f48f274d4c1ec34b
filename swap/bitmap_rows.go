package swap

import (
	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// saveRows writes the rows of a segment's group, and makes the file long enough for its bits.
// A row is saved before the writes that it covers, so a restart never finds a marked record beyond its row.
func (b *liveBitmap) saveRows(id segmentID) error {
	if !b.active() {
		return nil
	}
	if b.env.watchdog.Stalled() { // and the buffer may be that call's
		return b.writeError(stall.ErrStalled)
	}
	if err := b.catchUp(); err != nil {
		return b.writeError(err)
	}
	if err := b.grow(id + 1); err != nil {
		return b.writeError(err)
	}
	b.encodeRows(id - id%format.GroupLen)
	for _, at := range b.table.geometry.RowsAt(id) {
		if _, err := b.file.WriteAt(b.rowBuffer[:], at); err != nil {
			return b.writeError(err)
		}
	}
	return nil
}

// saveAllRows saves every group that the file or the table has.
func (b *liveBitmap) saveAllRows() error {
	for id := segmentID(0); id < b.table.opened() || b.table.geometry.GroupAt(id) < b.size; id += format.GroupLen {
		if err := b.saveRows(id); err != nil {
			return err
		}
	}
	return nil
}

// encodeRows fills rowBuffer with the group that starts at a segment.
func (b *liveBitmap) encodeRows(first segmentID) {
	clear(b.rowBuffer[:])
	now := b.env.clock.Read()
	for id := first; id < min(first+format.GroupLen, b.table.opened()); id++ {
		g := &b.table.segments[id]
		if g.reusable() {
			continue
		}
		row := format.Row{
			Generation: g.generation(), Written: g.written, Cut: g.cut,
			Expiry: g.expiry.Time(), Clock: now, FirstRecord: g.firstRecord, Padding: g.padding,
			Next: segmentID(g.next.Load()), Owner: format.Owner(g.owner), MainQueue: g.queue == mainQueue, UnusedTiers: g.unusedTiers,
		}
		if b.table.synced != nil {
			row.Synced = b.table.synced[id]
		}
		row.Encode(b.rowBuffer[(id-first)*format.RowSize:], id)
	}
}

// eraseRow makes the file say that a segment is free.
func (b *liveBitmap) eraseRow(id segmentID) error {
	for _, at := range b.table.geometry.RowsAt(id) {
		if _, err := b.file.WriteAt(make([]byte, format.RowSize), at+int64(id%format.GroupLen)*format.RowSize); err != nil {
			return err
		}
	}
	return nil
}

// loadRow fills in a segment from its saved row. It does not count as in use until the table is rebuilt.
func (t *segmentTable) loadRow(id segmentID, row format.Row) {
	g, owner := &t.segments[id], Owner(row.Owner)
	g.gen.Store(uint64(row.Generation))
	g.next.Store(min(uint32(row.Next), uint32(len(t.segments)-1)))
	g.expiry.Advance(row.Expiry)
	g.written, g.cut, g.firstRecord, g.padding, g.owner = row.Written, row.Cut, row.FirstRecord, row.Padding, owner
	if t.synced != nil {
		t.synced[id] = row.Synced
	}
	g.unusedTiers = row.UnusedTiers
	if row.MainQueue {
		g.queue = mainQueue
	}
	t.state.opened.Store(uint32(id) + 1)
	t.state.generation.Store(max(t.state.generation.Load(), uint64(row.Generation)))
}

// canHold reports whether a record that was saved lies where the rows say that one of its owner's can.
func (t *segmentTable) canHold(owner Owner, loc Loc) bool {
	id, offset := t.locate(loc.position())
	left, previous := loc.Footprint(), generation(0)
	if id >= t.opened() || left < format.MinFootprint || offset < t.segments[id].firstRecordOffset() {
		return false
	}
	for ; left > 0; offset = 0 {
		g, n := &t.segments[id], min(left, t.segmentSize()-offset)
		if g.generation() <= previous || g.owner != owner || offset < g.cut || offset+n > g.written {
			return false
		}
		// A dead record can outlast the segment that it ran into, which may have been opened again for another.
		if previous != 0 && n != g.firstRecordOffset() {
			return false
		}
		id, left, previous = segmentID(g.next.Load()), left-n, g.generation()
	}
	return true
}
