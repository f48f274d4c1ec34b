package swap

import (
	"math"

	"github.com/swapcache/swapcache/internal/clock"
)

// Keeper knows which records are still wanted. The Store calls it from Write and Expire.
// Whenever a Keeper lets go of a record, here or elsewhere, it calls Free.
type Keeper interface {
	// Holds reports whether the record at loc is wanted, and until when. It lets go
	// of one that has expired. The key finds the record again in the calls below.
	Holds(owner Owner, loc Loc, head []byte) (key uint64, expiry clock.Time, ok bool)
	// Move lets go of a record in favour of its copy, or of the copy if the record has gone meanwhile.
	Move(owner Owner, key uint64, from, to Loc)
	// Evict lets go of a record, if it is still held.
	Evict(owner Owner, key uint64, loc Loc)
	// Lose lets go of every record that match accepts. They could not be read.
	Lose(owner Owner, match func(Loc) bool)
}

// spareSegments are kept free for compaction to copy into.
const spareSegments = 2

// makeRoom reclaims segments until owner can append size bytes. Dead space goes
// first, then expired records, and only then live ones.
func (s *Store) makeRoom(owner Owner, size int64) error {
	size += spareSegments << s.shift
	if size > int64(len(s.segments)-1)<<s.shift {
		return ErrNoRoom
	}
	// Padding can eat what a compaction gains, so their number is bounded.
	for compactions := 0; s.room(owner) < size; {
		if id, ok := s.emptiest(); ok && compactions < 2*len(s.segments) {
			compactions++
			if err := s.compact(id); err != nil {
				return err
			}
		} else if !s.Expire() && s.room(owner) < size {
			s.evictOldest()
		}
	}
	return nil
}

// emptiest returns the segment with the most dead space, if it is worth compacting and there is room to.
func (s *Store) emptiest() (best segmentID, ok bool) {
	// A sixteenth bounds the bytes copied for each one gained.
	most := max(s.segmentSize()/16, 2*page) - 1
	dense := s.live() >= (int64(len(s.segments))-s.hdr.free.Load()-1)<<s.shift/8*7
	for i := range s.segments {
		g := &s.segments[i]
		live := g.live.Load()
		// Ordinary padding is not worth copying every segment once more for.
		dead := s.segmentSize() - live - min(int64(g.padding)*8, s.segmentSize()/8)
		if g.leadEvicted {
			dead -= int64(g.lead) * 8
		}
		if live == 0 || dead <= most || g.open {
			continue
		}
		// Records that run in or out are copied whole, which leaves dead space next door.
		// That is a step towards freeing more only if there is plenty to free.
		outside := s.outside(Loc(g.in.Load()), segmentID(i)) + s.outside(Loc(g.out.Load()), segmentID(i))
		if dense {
			dead -= outside
		}
		if copied := live + outside; dead > most && copied+copied/16+page <= s.room(g.owner) {
			best, most, ok = segmentID(i), dead, true
		}
	}
	return best, ok
}

// outside returns how many bytes of a record are not in the segment.
func (s *Store) outside(loc Loc, of segmentID) (size int64) {
	for id, n := range s.parts(loc) {
		if id != of {
			size += n
		}
	}
	return size
}

// move is a record that has been copied, though perhaps only as far as the write buffer.
type move struct {
	key      uint64
	from, to Loc
	torn     bool // the original could not be read
}

func (s *Store) compact(id segmentID) error {
	g := &s.segments[id]
	if !g.hold() {
		return nil
	}
	defer s.subtract(g, 1)
	f := s.file(g.owner)
	s.log.start(f)
	for r := range s.held(id) {
		to := s.log.begin(r.frame, r.head, r.expiry)
		whole := s.copyBody(r)
		s.log.end()
		if s.moves = append(s.moves, move{r.key, r.loc, to, !whole}); len(s.moves) == cap(s.moves) {
			if err := s.commitMoves(f.owner); err != nil {
				return err
			}
		}
	}
	if err := s.commitMoves(f.owner); err != nil {
		return err
	}
	s.loseRest(id)
	return nil
}

func (s *Store) commitMoves(owner Owner) error {
	err := s.log.finish()
	for _, m := range s.moves {
		if err != nil || m.torn {
			s.Free(m.to)
			continue
		}
		s.keeper.Move(owner, m.key, m.from, m.to)
		s.hdr.bytesMoved.Add(m.to.size())
	}
	s.moves = s.moves[:0]
	return err
}

func (s *Store) evictOldest() {
	var oldest segmentID
	first := generation(math.MaxUint64)
	for i := range s.segments {
		if g := &s.segments[i]; g.live.Load() != 0 && g.generation() < first {
			oldest, first = segmentID(i), g.generation()
		}
	}
	if s.segments[oldest].open { // its owner has not written for a long time: it may be mostly room
		s.closeSegment(oldest)
		return
	}
	for r := range s.held(oldest) {
		for id := range s.parts(r.loc) {
			if g := &s.segments[id]; Loc(g.in.Load()) == r.loc {
				g.leadEvicted = true
			}
		}
		s.keeper.Evict(s.segments[oldest].owner, r.key, r.loc)
	}
	s.loseRest(oldest)
}

// loseRest finishes emptying a segment. Only damage leaves it anything to do.
func (s *Store) loseRest(id segmentID) {
	g := &s.segments[id]
	if g.hasRecords() {
		s.keeper.Lose(g.owner, func(loc Loc) bool { return s.outside(loc, id) < loc.size() })
	}
}

// Expire has the Keeper look over one segment that is due to hold expired records.
// It returns false if there is none.
func (s *Store) Expire() bool {
	i, ok := s.now.Next(&s.hdr.expiry, len(s.segments), func(i int) *clock.Alarm { return &s.segments[i].expiry })
	if !ok {
		return false
	}
	g := &s.segments[i]
	g.expiry.Clear()
	s.forecast.Reset(s.now())
	for r := range s.held(segmentID(i)) {
		s.forecast.Add(r.expiry, r.loc.size())
	}
	due := s.forecast.When(s.segmentSize() / 8)
	g.expiry.Advance(due)
	s.hdr.expiry.Advance(due)
	return true
}
