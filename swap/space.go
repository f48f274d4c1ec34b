package swap

import (
	"errors"
	"time"

	"github.com/swapcache/swapcache/internal/region"
)

// diskSpace keeps what the files have allocated within the cap and the quotas, by punching holes where nothing is live.
// It needs the table lock.
type diskSpace struct {
	env   *environment
	table *segmentTable
	dir   *directory
	files *swapFiles

	shortage shortage
}

// reserve makes sure that the limits allow for all that is written to an open segment, and counts it as allocated.
func (d *diskSpace) reserve(id segmentID) error {
	g := &d.table.segments[id]
	if g.allocOwner != g.owner || g.allocStart > g.cut { // what it has from its last use is in the wrong file, or the wrong place
		if err := d.punchOutside(id, 0, 0); err != nil {
			return d.logUnsupported(err)
		}
		g.allocOwner = g.owner
	}
	more := g.written - max(g.allocEnd, g.allocStart)
	if more <= 0 {
		return nil
	}
	if err := d.punchToFit(g.owner, more); err != nil {
		return d.logUnsupported(err)
	}
	d.table.setAllocated(g, g.allocStart, g.written)
	return nil
}

// logUnsupported logs the one error that punchHole does not, for a write that it stops.
func (d *diskSpace) logUnsupported(err error) error {
	if errors.Is(err, errors.ErrUnsupported) {
		return d.env.writeError(d.env.opts.Dir, err)
	}
	return err
}

// punchToFit gives up space that is allocated but not used, from the highest segment down, until owner's file may grow by more bytes.
func (d *diskSpace) punchToFit(owner Owner, more int64) error {
	t, quota := d.table, d.table.quota(owner)
	for id := t.opened(); ; {
		storeFull := t.state.allocated.Load()+more > t.capacity()
		quotaFull := quota != 0 && t.accounts[owner].allocated.Load()+more > quota-fileCost
		if !storeFull && !quotaFull {
			return nil
		}
		if id == 0 {
			return ErrNoRoom
		}
		id--
		g := &t.segments[id]
		if !storeFull && g.allocOwner != owner {
			continue
		}
		var from, to int64
		if !g.reusable() && g.allocOwner == g.owner && g.allocStart <= g.cut {
			from, to = g.cut, region.RoundUp(g.written, page)
		}
		if err := d.punchOutside(id, from, to); err != nil {
			return err
		}
	}
}

// punchToCapacity gives up the space beyond a capacity that has been lowered.
// Where holes cannot be punched the files keep that space, and free segments use it again.
func (d *diskSpace) punchToCapacity() error {
	if err := d.punchToFit(anyOwner, 0); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

// punchOutside gives up a segment's space before one offset and after another.
func (d *diskSpace) punchOutside(id segmentID, from, to int64) error {
	g := &d.table.segments[id]
	for _, gap := range [][2]int64{{g.allocStart, min(from, g.allocEnd)}, {max(to, g.allocStart), g.allocEnd}} {
		if gap[0] >= gap[1] {
			continue
		}
		if err := d.files.of(g.allocOwner).punchHole(d.table.start(id)+position(gap[0]), gap[1]-gap[0]); err != nil {
			return err
		}
	}
	d.table.setAllocated(g, from, min(to, g.allocEnd))
	return nil
}

// punchFreeSegments gives up the space of free segments, the highest first, until keep bytes of it are left.
// It reports whether it got that far: writers may be waiting, so it stops after a tenth of a second.
func (d *diskSpace) punchFreeSegments(keep int64) (done bool, err error) {
	t, deadline := d.table, time.Now().Add(100*time.Millisecond)
	var unused int64
	for id := range t.opened() {
		if g := &t.segments[id]; g.free() {
			unused += g.allocated()
		}
	}
	for id := t.opened(); id > 0 && unused > keep; id-- {
		g := &t.segments[id-1]
		if !g.free() || g.allocated() == 0 {
			continue
		}
		if time.Now().After(deadline) {
			return false, nil
		}
		unused -= g.allocated()
		if err := d.punchOutside(id-1, 0, 0); err != nil {
			return false, err
		}
	}
	return true, nil
}

// shrinkToFit gives back all the space of free segments, and cuts each file off after its last record.
func (d *diskSpace) shrinkToFit() error {
	t := d.table
	t.closeEmptySegments()
	ends := make([]position, len(t.accounts))
	for id, g := range t.inUse {
		ends[g.owner] = t.start(id) + position(max(g.allocEnd, region.RoundUp(g.written, page)))
	}
	for owner := range t.ownersWithFiles {
		f, end := d.files.of(owner), ends[owner]
		longer, err := f.reaches(end)
		if err != nil {
			return err
		}
		if !longer {
			continue
		}
		if err := f.truncate(end); err != nil {
			return err
		}
		t.forgetAllocated(owner, end)
	}
	for {
		done, err := d.punchFreeSegments(0)
		if done || err != nil {
			return err
		}
	}
}

// countInUse counts the space of the segments that a restart has found in use.
func (d *diskSpace) countInUse() {
	for _, g := range d.table.inUse {
		g.allocOwner = g.owner
		d.table.setAllocated(g, g.cut, region.RoundUp(g.written, page))
	}
}

// matchTable makes an owner's file take just what countInUse has counted, since the saved rows do not tell which free
// segments had space allocated. It reports whether it could punch every hole.
func (d *diskSpace) matchTable(owner Owner) (punched bool, err error) {
	punched = true
	t, f, end := d.table, d.files.of(owner), position(0)
	for id, g := range t.inUse {
		if g.owner != owner {
			continue
		}
		if from := t.start(id) + position(g.cut); from > end {
			err := f.punchHole(end, int64(from-end))
			if errors.Is(err, errors.ErrUnsupported) {
				d.countAsAllocated(owner, end, from)
				punched = false
			} else if err != nil {
				return false, err
			}
		}
		end = t.start(id) + position(g.allocEnd)
	}
	return punched, f.truncate(end)
}

// countAsAllocated counts the free segments in a gap that cannot be punched as owner's, unless they are another's.
func (d *diskSpace) countAsAllocated(owner Owner, from, to position) {
	t := d.table
	for id, _ := t.locate(from); t.start(id+1) <= to; id++ {
		g := &t.segments[id]
		if g.free() && g.allocated() == 0 && t.state.allocated.Load()+t.segmentSize() <= t.capacity() {
			g.allocOwner = owner
			t.setAllocated(g, 0, t.segmentSize())
		}
	}
}
