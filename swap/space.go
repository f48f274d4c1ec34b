package swap

import (
	"math"

	"github.com/swapcache/swapcache/internal/region"
)

// Space is counted twice. What is claimed, the written part of each segment that is not
// free, says when to reclaim. The blocks that the files have can be more, since a
// freed segment keeps its own for its next use; trim gives those up when they are wanted elsewhere.
// So an open segment costs only what is in it, and a thousand owners can have one each.

// spareSegments are kept free for compaction to copy into.
const spareSegments = 2

// budget returns the bytes that all segments together may have.
func (s *Store) budget() int64 { return s.capacity - max(s.hdr.files.Load()-freeFiles, 0)*fileCost }

// quotaStep is how much an owner with a quota writes to a segment before it opens the next.
func (s *Store) quotaStep(quota int64) int64 { return min(quota/16, s.segmentSize()) }

// quotaSpare is the part of a quota that is kept for compaction. A write can take a segment past its step.
func (s *Store) quotaSpare(quota int64) int64 { return 3 * s.quotaStep(quota) }

// recount works out what is claimed. The writer adds to those counts, but frees
// do not take from them, so in between they err on the safe side.
func (s *Store) recount() {
	s.hdr.claimed, s.hdr.busy = 0, 0
	for i := range s.accounts {
		s.accounts[i].claimed = 0
	}
	for i := range s.opened() {
		if g := &s.segments[i]; g.live.Load() != 0 {
			s.hdr.busy++
			s.claim(g.owner, g.written)
		}
	}
}

func (s *Store) claim(owner Owner, n int64) {
	s.hdr.claimed += n
	s.accounts[owner].claimed += n
}

// room returns how many more bytes the store can take, and how many owner's quota can.
func (s *Store) room(owner Owner) (store, quota int64) {
	store, quota = min(s.budget()-s.hdr.claimed, (int64(len(s.segments))-s.hdr.busy)<<s.shift), math.MaxInt64
	if a := &s.accounts[owner]; a.terms.Quota > 0 {
		quota = a.terms.Quota - fileCost - a.claimed
	}
	return store, quota
}

// back makes sure that the limits allow blocks for all that is written to an open segment.
func (s *Store) back(id segmentID) error {
	g := &s.segments[id]
	if g.blocksOf != g.owner {
		if err := s.punch(id, 0); err != nil {
			return err
		}
		g.blocksOf = g.owner
	}
	more := g.written - g.blocks
	if more <= 0 {
		return nil
	}
	err := s.trim(g.owner, more)
	if err == nil {
		s.setBlocks(g, g.written)
	}
	return err
}

// trim gives up unclaimed blocks until owner's file may grow by more bytes.
func (s *Store) trim(owner Owner, more int64) error {
	a := &s.accounts[owner]
	for id := s.opened(); ; {
		storeFull := s.hdr.blocks.Load()+more > s.budget()
		if !storeFull && (a.terms.Quota == 0 || a.blocks.Load()+more <= a.terms.Quota-fileCost) {
			return nil
		}
		if id == 0 {
			return ErrNoRoom
		}
		id--
		g, keep := &s.segments[id], int64(0)
		if g.live.Load() != 0 && g.blocksOf == g.owner {
			keep = region.RoundUp(g.written, page)
		}
		if storeFull || g.blocksOf == owner {
			if err := s.punch(id, keep); err != nil {
				return err
			}
		}
	}
}

// punch gives up a segment's blocks beyond the first keep bytes.
func (s *Store) punch(id segmentID, keep int64) error {
	g := &s.segments[id]
	if g.blocks <= keep {
		return nil
	}
	err := s.file(g.blocksOf).punch(s.start(id)+position(keep), g.blocks-keep)
	if err == nil {
		s.setBlocks(g, min(g.blocks, keep))
	}
	return err
}

func (s *Store) setBlocks(g *segment, n int64) {
	s.hdr.blocks.Add(n - g.blocks)
	s.accounts[g.blocksOf].blocks.Add(n - g.blocks)
	g.blocks = n
}

// forgetBlocks follows the end of owner's file.
func (s *Store) forgetBlocks(owner Owner) {
	for i := range s.opened() {
		if g := &s.segments[i]; g.blocksOf == owner {
			s.setBlocks(g, 0)
		}
	}
}

// live returns the bytes of all live records.
func (s *Store) live() (size int64) {
	for i := range s.opened() {
		size += s.segments[i].live.Load() &^ 1
	}
	return size
}

// Cramped reports whether records that are also in memory should be freed, because the
// disk is small beside the memory and might soon have to evict others to hold them.
func (s *Store) Cramped() bool { return s.hdr.cramped.Load() }

func (s *Store) noteCramped() {
	size := s.budget()
	s.hdr.cramped.Store(s.memory >= size/8 && s.live()+s.memory > size/8*7)
}
