package swap

import (
	"sync/atomic"
)

// upkeep is what one round of maintenance leaves for the next.
type upkeep struct {
	live, allocated atomic.Int64 // bytes, as of the last round that left no space to give back
	written         int64        // bytes, as of the last round
}

// NeedsMaintenance reports whether Maintain may have work to do. It needs no lock, and is for one goroutine of each process.
func (s *Store) NeedsMaintenance() bool {
	if s.Stalled() {
		return false
	}
	if s.env.keepsBitmap() { // only Maintain can tell whether that is still there
		return true
	}
	return s.dir.displaced() || s.spaceHasChanged() || s.table.lowerCapacity.Load() != 0
}

func (s *Store) spaceHasChanged() bool {
	return s.table.liveBytes() != s.upkeep.live.Load() || s.env.state.allocated.Load() != s.upkeep.allocated.Load()
}

// Maintain does the work that no call would do on an idle store. It makes the directory and the live bitmap again if they have
// gone, and gives unused space back to the file system. It needs the eviction lock, and should be called every second or so.
func (s *Store) Maintain() {
	// Errors are logged where they happen, and the next round tries again.
	inPlace, err := s.dir.inPlace()
	switch {
	case err != nil:
		return
	case !inPlace:
		_ = s.verifier.verifyAll()
	case s.bitmap.active() || s.bitmap.wantsRebuilding():
		_ = s.verifier.verifyBitmap()
	}
	s.space.reviewShortage()
	if s.spaceHasChanged() {
		s.giveBackSpace()
	}
}

// giveBackSpace punches out the free segments. A store that is still writing keeps 1/8
// of its space or a few segments, which it would only have to allocate again.
func (s *Store) giveBackSpace() {
	state, live := s.env.state, s.table.liveBytes()
	written := state.bytesWritten.Load()
	idle := written == s.upkeep.written
	s.upkeep.written = written
	var keep int64
	if idle {
		s.table.closeEmptySegments()
	} else {
		keep = max(state.allocated.Load()/8, 2*spareSegments*s.table.segmentSize())
	}
	done, err := s.space.punchFreeSegments(keep)
	if idle && done || err != nil {
		s.upkeep.live.Store(live)
		s.upkeep.allocated.Store(state.allocated.Load())
	}
}
