package swap

import (
	"errors"
	"math"
	"slices"

	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/crash"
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

// anyOwner is the scope of a search that is not for one owner's quota.
const anyOwner Owner = MaxOwners

// makeRoom reclaims segments until owner can append size bytes. Dead space goes
// first, then expired records, and only then live ones.
func (s *Store) makeRoom(owner Owner, size int64) error {
	quota := s.accounts[owner].terms.Quota
	ofStore, ofQuota := size+spareSegments<<s.shift, size+s.quotaSpare(quota)
	if ofStore > s.budget()-s.segmentSize() || quota > 0 && ofQuota > quota-fileCost {
		return ErrNoRoom
	}
	// short says whose segments have to give way, if anyone's.
	short := func() (Owner, bool) {
		store, quota := s.room(owner)
		if quota < ofQuota {
			return owner, true
		}
		return anyOwner, store < ofStore
	}
	if _, ok := short(); !ok {
		return nil
	}
	var unreadable []segmentID
	for compactions := segmentID(0); ; {
		s.peers.Poll()
		s.recount()
		scope, ok := short()
		if !ok {
			return nil
		}
		// Padding can eat what a compaction gains, so their number is bounded.
		if id, ok := s.emptiest(scope, unreadable); ok && compactions < 2*s.opened() {
			compactions++
			if err := s.compact(id); errors.Is(err, errUnreadable) {
				unreadable = append(unreadable, id)
			} else if err != nil {
				return err
			}
		} else if !s.Expire() && !s.evictOldest(scope) {
			s.recount()
			if _, ok := short(); ok {
				return ErrNoRoom
			}
		}
	}
}

func (g *segment) within(scope Owner) bool { return scope == anyOwner || g.owner == scope }

// emptiest returns the segment with the most dead space, if it is worth compacting and there is room to.
func (s *Store) emptiest(scope Owner, except []segmentID) (best segmentID, ok bool) {
	most := int64(2*page - 1)
	dense := s.live() >= (s.hdr.claimed-s.segmentSize()/2)/8*7
	for id := range s.opened() {
		g := &s.segments[id]
		live := g.live.Load()
		// Ordinary padding is not worth copying every segment once more for.
		dead := g.written - live&^1 - min(int64(g.padding)*8, g.written/8)
		if g.leadEvicted {
			dead -= int64(g.lead) * 8
		}
		if live == 0 || dead <= most || !g.within(scope) || slices.Contains(except, id) {
			continue
		}
		// Records that run in or out are copied whole, which leaves dead space next door.
		// That is a step towards freeing more only if there is plenty to free.
		outside := s.outside(Loc(g.in.Load()), id) + s.outside(Loc(g.out.Load()), id)
		if dense {
			dead -= outside
		}
		// A sixteenth bounds the bytes copied for each one gained.
		store, quota := s.room(g.owner)
		if copied := live + outside; dead > most && dead >= g.written/16 && copied+copied/16+page <= min(store, quota) {
			best, most, ok = id, dead, true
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

// errUnreadable says that compaction left kept records where they were, since a later read of them may work.
var errUnreadable = errors.New("swap: segment is unreadable")

func (s *Store) compact(id segmentID) error {
	g := &s.segments[id]
	if !g.hold() {
		return nil
	}
	defer g.live.Add(-1)
	if g.open {
		s.closeSegment(id)
	}
	f := s.file(g.owner)
	s.moves = s.moves[:0]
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
	if g.hasRecords() && s.scanError != nil && s.accounts[g.owner].terms.Kept {
		return errUnreadable
	}
	s.loseRest(id)
	return nil
}

func (s *Store) commitMoves(owner Owner) error {
	err := s.log.finish()
	crash.RecordsCopied.Pass()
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

// evictOldest returns false if there is no segment that it may evict.
func (s *Store) evictOldest(scope Owner) bool {
	var oldest segmentID
	first := generation(math.MaxUint64)
	for id := range s.opened() {
		g := &s.segments[id]
		if g.live.Load() != 0 && g.generation() < first && g.within(scope) && !s.accounts[g.owner].terms.Kept {
			oldest, first = id, g.generation()
		}
	}
	if first == math.MaxUint64 {
		return false
	}
	if s.segments[oldest].open {
		s.closeSegment(oldest)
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
	return true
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
	i, ok := s.now.Next(&s.hdr.expiry, int(s.opened()), func(i int) *clock.Alarm { return &s.segments[i].expiry })
	if !ok {
		return false
	}
	g := &s.segments[i]
	s.hdr.sweeping = segmentID(i) + 1
	g.expiry.Clear()
	s.forecast.Reset(s.now())
	for r := range s.held(segmentID(i)) {
		s.forecast.Add(r.expiry, r.loc.size())
	}
	s.setAlarm(g, s.forecast.When(g.written/8))
	s.hdr.sweeping = 0
	return true
}
