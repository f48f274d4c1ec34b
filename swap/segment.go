package swap

import (
	"fmt"
	"iter"
	"math/bits"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/clock"
)

type (
	segmentID uint32
	// generation counts segment openings. It starts at random, so that no other store's records pass as ours.
	generation uint64
)

// segment is the table's row for one segment. The writer alone touches the plain fields.
type segment struct {
	live       atomic.Int64  // bytes of live records, plus 1 while it is open or being compacted
	gen        atomic.Uint64 // changes when it is reused; orders segments by age
	in, out    atomic.Uint64 // the Loc of a live record that runs into it, or out of it; else 0
	expiry     clock.Alarm   // when a sweep for expired records will pay
	written    int64
	lead       uint32        // units of 8 bytes that the record that ran in took
	padding    uint32        // units of 8 bytes that end writes
	next       atomic.Uint32 // where the record that runs out goes on
	owner      Owner
	blocksOf   Owner // whose file has blocks here, once it is used
	open, used bool
	// leadEvicted says that the lead died by eviction. Compacting for that would only put off this segment's own.
	leadEvicted bool
}

func (g *segment) generation() generation { return generation(g.gen.Load()) }

// segmentShift returns log2 of the segment size. Small segments keep the reserve
// small and compaction short, but their table must fit in a sliver of memory.
func segmentShift(disk, memory int64) int {
	size := min(max(disk/128, 64<<10), 8<<20)
	maxSegments := memory / 4096
	return max(bits.Len64(uint64(size))-1, bits.Len64(uint64(disk/maxSegments)))
}

func (s *Store) segmentSize() int64 { return 1 << s.shift }

func (s *Store) start(id segmentID) position { return position(id) << s.shift }

func (s *Store) split(pos position) (id segmentID, offset int64) {
	return segmentID(pos >> s.shift), int64(pos) & (s.segmentSize() - 1)
}

// parts yields the segments that a live record lies in, and its bytes in each.
func (s *Store) parts(loc Loc) iter.Seq2[segmentID, int64] {
	return func(yield func(segmentID, int64) bool) {
		id, offset := s.split(loc.position())
		for left := loc.size(); left > 0; offset = 0 {
			// Read the link first: the caller may free the segment.
			n, next := min(left, s.segmentSize()-offset), segmentID(s.segments[id].next.Load())
			if !yield(id, n) {
				return
			}
			id, left = next, left-n
		}
	}
}

// Free gives up a record. Call it once, under the lock that the Keeper takes for that record.
func (s *Store) Free(loc Loc) {
	for id, n := range s.parts(loc) {
		g := &s.segments[id]
		if n < loc.size() {
			g.in.CompareAndSwap(uint64(loc), 0)
			g.out.CompareAndSwap(uint64(loc), 0)
		}
		s.subtract(g, n)
	}
}

func (s *Store) subtract(g *segment, n int64) {
	if g.live.Add(-n) == 0 {
		s.hdr.free.Add(1)
	}
}

// hold keeps g from being reused until 1 is subtracted. It fails if g is free already.
func (g *segment) hold() bool {
	for {
		live := g.live.Load()
		if live == 0 || g.live.CompareAndSwap(live, live+1) {
			return live != 0
		}
	}
}

func (g *segment) hasRecords() bool { return g.live.Load() > 1 }

// Age returns how many segments have been opened since a live record was written.
func (s *Store) Age(loc Loc) uint64 {
	id, _ := s.split(loc.position())
	return s.hdr.gen.Load() - s.segments[id].gen.Load()
}

// openSegment gives f the lowest free segment, so that files grow only when they must.
// The caller has made room. With an error, the segment is open but must not be written.
func (s *Store) openSegment(f *File) (id segmentID, err error) {
	for s.segments[id].live.Load() != 0 {
		id++
	}
	g := &s.segments[id]
	if !g.used {
		g.used, g.blocksOf = true, f.owner
		s.hdr.used.Add(1)
	}
	s.hdr.free.Add(-1)
	g.live.Store(1)
	g.gen.Store(s.hdr.gen.Add(1))
	g.expiry.Clear()
	g.written, g.lead, g.padding, g.leadEvicted = 0, 0, 0, false
	g.owner, g.open = f.owner, true
	s.tails[f.owner] = id + 1
	return id, s.takeBlocks(id)
}

// takeBlocks makes sure that no other file has blocks for an open segment, which would count twice against the cap.
func (s *Store) takeBlocks(id segmentID) error {
	g := &s.segments[id]
	if g.blocksOf == g.owner {
		return nil
	}
	err := s.file(g.blocksOf).punch(s.start(id), s.segmentSize())
	if err == nil {
		g.blocksOf = g.owner
	}
	return err
}

// tail returns the segment that owner is appending to.
func (s *Store) tail(owner Owner) (segmentID, bool) { return s.tails[owner] - 1, s.tails[owner] != 0 }

func (s *Store) closeSegment(id segmentID) {
	g := &s.segments[id]
	g.open, s.tails[g.owner] = false, 0
	s.subtract(g, 1)
}

// live returns the bytes of all live records.
func (s *Store) live() (size int64) {
	for i := range s.segments[:s.hdr.used.Load()] {
		size += s.segments[i].live.Load() &^ 1
	}
	return size
}

// Cramped reports whether records that are also in memory should be freed, because the
// disk is small beside the memory and might soon have to evict others to hold them.
func (s *Store) Cramped() bool { return s.hdr.cramped.Load() }

func (s *Store) noteCramped() {
	size := int64(len(s.segments)) << s.shift
	s.hdr.cramped.Store(s.memory >= size/8 && s.live()+s.memory > size/8*7)
}

// room returns how many bytes owner can append before a segment must be reclaimed.
func (s *Store) room(owner Owner) int64 {
	room := s.hdr.free.Load() << s.shift
	if id, ok := s.tail(owner); ok {
		room += s.segmentSize() - s.segments[id].written
	}
	return room
}

// Check verifies the segment table against all the live records. Nothing may be using the store.
func (s *Store) Check(live iter.Seq2[Owner, Loc]) error {
	want := make([]int64, len(s.segments))
	for owner, loc := range live {
		for id, n := range s.parts(loc) {
			g := &s.segments[id]
			if g.owner != owner || n < loc.size() && Loc(g.in.Load()) != loc && Loc(g.out.Load()) != loc {
				return fmt.Errorf("swap: segment %d does not know owner %d's record at %d", id, owner, loc.position())
			}
			want[id] += n
		}
	}
	var free int64
	for i := range s.segments {
		g := &s.segments[i]
		if g.open {
			want[i]++
		}
		if g.live.Load() != want[i] {
			return fmt.Errorf("swap: segment %d has %d live bytes, but its count is %d", i, want[i], g.live.Load())
		}
		if want[i] == 0 {
			free++
		}
	}
	if free != s.hdr.free.Load() {
		return fmt.Errorf("swap: %d segments are free, but the count is %d", free, s.hdr.free.Load())
	}
	return nil
}
