package swap

import (
	"errors"
	"time"

	"github.com/swapcache/swapcache/internal/region"
)

// reclaimPiece takes one step for a quota that is only a few segments, or less than one, and so cannot give up a whole one.
// Its records are a queue: the oldest are copied to the end or evicted, and their place is cut off the start of the segment.
func (s *roomSearch) reclaimPiece(owner Owner) (progress bool, err error) {
	t, a := s.table, &s.table.accounts[owner]
	id, ok := s.oldestReadable(owner)
	if !ok {
		return false, nil
	}
	g, step := &t.segments[id], t.quotaStep(a.terms.Quota)
	until := g.firstRecordOffset() + step
	dead := a.used - t.liveBytesIn(func(g *segment) bool { return g.owner == owner })
	// Going round the queue copies all that is live, so a cache does that only for 1/8 of dead space. Kept records have no other way.
	if s.quotaBytesLeft > 0 && dead >= 2*page && (dead >= a.used/8 || a.terms.Kept) {
		size := g.used()
		reached, err := s.copyOut(t.upTo(id, until), s.need)
		if errors.Is(err, errUnreadable) {
			return s.stepOver(id, err)
		} else if err != nil {
			return false, err
		}
		s.quotaBytesLeft -= min(size, step)
		if gained := s.cutOff(id, reached); gained {
			return true, s.bitmap.saveRows(id)
		}
	}
	if swept := s.expire(); swept {
		return true, nil
	}
	if !s.mayEvict(g) {
		return false, nil
	}
	if err := s.reprieveInDemand(t.upTo(id, until)); err != nil {
		return false, err
	}
	result := s.evict(t.upTo(id, until))
	gained := s.cutOff(id, result.reached)
	return gained, s.bitmap.saveRows(id)
}

// oldestReadable returns the first of an owner's segments that has not just been stepped over.
func (s *roomSearch) oldestReadable(owner Owner) (segmentID, bool) {
	return s.table.oldest(func(id segmentID, g *segment) bool { return g.owner == owner && !s.skips(id) })
}

// cutOff gives up the start of a segment, as far as a scan has just emptied it, and reports whether that gained anything.
func (r *reclaimer) cutOff(id segmentID, reached int64) bool {
	g := &r.table.segments[id]
	if reached >= g.written && !g.open {
		r.loseRest(id)
	}
	before := g.firstRecordOffset()
	if reached < before { // the scan stopped at the incoming record
		return g.free()
	}
	first := min(reached, g.written)
	g.firstRecord, g.incomingEvicted = uint32(first/8), false
	g.cut = first &^ (page - 1)
	return first > before || g.free()
}

// A kept record that cannot be read stays where it is, since a later read may work. Under a small quota its segment can be
// most of the room that there is. So the segment is emptied from both ends until only the pages around the record count.

// stepOver is reclaimPiece for a segment whose first piece could not all be read. It copies the last piece instead, and gives
// up the dead space at both ends. Once that gains nothing it leaves the segment, and returns cause if there is no other.
func (s *roomSearch) stepOver(id segmentID, cause error) (progress bool, err error) {
	g := &s.table.segments[id]
	s.table.closeSegment(id)
	size := g.used()
	// A segment that is down to a page or two has nothing to gain, and is spared the walk over all the owner's records.
	if size > 2*page {
		if err := s.emptyEnds(id); err != nil {
			return false, err
		}
	}
	if g.free() || g.used() < size {
		return true, nil
	}
	s.unreadable[id] = time.Now()
	if _, ok := s.oldestReadable(g.owner); !ok {
		return false, cause
	}
	return true, nil
}

func (s *roomSearch) emptyEnds(id segmentID) error {
	t, g := s.table, &s.table.segments[id]
	size, live := g.used(), s.liveSpan(id)
	err := s.narrow(id, live)
	if err != nil || g.used() < size {
		return err
	}
	from := min(g.written-t.quotaStep(t.quota(g.owner)), live.lastStart)
	_, err = s.copyOut(t.between(id, max(from, g.firstRecordOffset()), g.written), s.need)
	if err != nil && !errors.Is(err, errUnreadable) {
		return err
	}
	return s.narrow(id, s.liveSpan(id))
}

// span is where a segment's live records lie, in offsets from its start.
type span struct{ start, lastStart, end int64 }

// liveSpan asks the RecordIndex, since the segment itself cannot be read.
func (r *reclaimer) liveSpan(id segmentID) span {
	g := &r.table.segments[id]
	live := span{start: g.written}
	if g.incoming.Load() != 0 {
		live.start, live.end = 0, g.firstRecordOffset()
	}
	eachRecord(r.index, g.owner, func(loc Loc) {
		if first, off := r.table.locate(loc.position()); first == id {
			live = span{min(live.start, off), max(live.lastStart, off), max(live.end, off+loc.Footprint())}
		}
	})
	return live
}

// narrow gives up the pages of a closed segment that lie outside its live records.
func (r *reclaimer) narrow(id segmentID, live span) error {
	t, g := r.table, &r.table.segments[id]
	if g.free() || live.start >= live.end {
		return nil
	}
	// A restart appends to an owner's newest segment. That must not be this one: a dead
	// record may straddle its new end, and a scan would step over whatever was written there.
	tail, ok := t.tail(g.owner)
	if !ok {
		if store, _ := t.room(g.owner); store <= 0 {
			return nil
		}
		tail = t.openSegment(g.owner, probation)
	}
	if err := r.bitmap.saveRows(tail); err != nil {
		return err
	}
	end := min(region.RoundUp(live.end, page), g.written)
	g.firstRecord = max(g.firstRecord, uint32(live.start/8))
	g.cut = max(g.cut, live.start&^(page-1))
	g.placed, g.written, g.padding = 0, end, 0
	return r.bitmap.saveRows(id)
}
