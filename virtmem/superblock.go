package virtmem

import (
	"fmt"
	"iter"
	"math"
	"math/bits"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/holdtime"
)

// Superblock numbers a superblock, from zero.
type Superblock uint32

// Run is adjacent superblocks, for what does not fit in one.
type Run struct {
	First Superblock
	Len   uint32
}

// End returns the superblock after the last of r.
func (r Run) End() Superblock { return r.First + Superblock(r.Len) }

// Contains reports whether sb is part of r.
func (r Run) Contains(sb Superblock) bool { return r.First <= sb && sb < r.End() }

// SuperblockSize returns the size of each superblock in bytes.
func (s *Storage) SuperblockSize() int { return int(s.stride) }

// Len returns the number of superblocks within the size.
func (s *Storage) Len() int { return int(s.count.Load()) }

// Free returns the number of superblocks that are not taken.
func (s *Storage) Free() int { return int(s.hdr.free.Load()) }

// HighWater returns the high-water mark: neither that superblock nor any after it has ever been taken.
func (s *Storage) HighWater() Superblock { return Superblock(s.hdr.highWater.Load()) }

// Start returns where sb begins.
func (s *Storage) Start(sb Superblock) Offset { return s.base + Offset(sb)*s.stride }

// Find returns the superblock around off. It is Len or more if there is none.
func (s *Storage) Find(off Offset) Superblock {
	sb, _ := bits.Mul64(uint64(off-s.base), s.perByte) // exact while the offset times the stride fits in 64 bits
	return Superblock(min(sb, math.MaxUint32))
}

// Take takes the lowest free run of n superblocks outside the fence, provided that at least spare others stay free.
// The run is not zeroed: it holds what its last user left.
func (s *Storage) Take(n, spare int) (Run, bool) {
	if n < 1 || s.Free() < n+spare {
		return Run{}, false
	}
	s.hdr.mu.LockOrAbandon(s.peers)
	defer s.hdr.mu.Unlock()
	defer holdtime.Superblocks.Begin().End()
	if s.Free()-s.countFree(s.hdr.fence) < n+spare {
		return Run{}, false
	}
	for first := s.next(0, false); int(first)+n <= s.Len(); {
		run, fence := Run{First: first, Len: uint32(n)}, s.hdr.fence
		if fence.First < run.End() && first < fence.End() {
			first = s.next(fence.End(), false)
		} else if end := s.nextBefore(first, run.End(), true); end < run.End() {
			first = s.next(end, false)
		} else {
			s.take(run)
			return run, true
		}
	}
	return Run{}, false
}

// next returns the first superblock from sb on whose state equals taken, or Len if there is none.
func (s *Storage) next(sb Superblock, taken bool) Superblock {
	return s.nextBefore(sb, Superblock(s.Len()), taken)
}

// nextBefore is next with a limit in place of Len. It looks at one word of the bitmap, 64 superblocks, at a time.
func (s *Storage) nextBefore(sb, limit Superblock, taken bool) Superblock {
	for ; sb < limit; sb = sb | 63 + 1 {
		word := s.taken[sb/64]
		if !taken {
			word = ^word
		}
		word >>= sb % 64
		if word != 0 {
			return min(sb+Superblock(bits.TrailingZeros64(word)), limit)
		}
	}
	return limit
}

// Release gives back a run that was taken. It panics on any other.
func (s *Storage) Release(r Run) {
	s.hdr.mu.LockOrAbandon(s.peers)
	defer s.hdr.mu.Unlock()
	defer holdtime.Superblocks.Begin().End()
	if int(r.End()) > s.Cap() || s.countFree(r) > 0 {
		panic(fmt.Sprintf("virtmem: release of superblocks %d to %d, which are not all taken", r.First, r.End()-1))
	}
	s.flip(r)
	s.hdr.free.Add(uint32(min(max(s.Len()-int(r.First), 0), int(r.Len))))
	if s.retained.on {
		s.retained.add(r)
		s.discardExcess()
	}
}

// Fence keeps Take out of r while the caller empties it. There is one fence at
// a time, and the zero Run lifts it.
func (s *Storage) Fence(r Run) {
	s.hdr.mu.LockOrAbandon(s.peers)
	defer s.hdr.mu.Unlock()
	s.hdr.fence = r
}

// TakeFenced takes the run behind the fence, if all of it is free.
func (s *Storage) TakeFenced() (Run, bool) {
	s.hdr.mu.LockOrAbandon(s.peers)
	defer s.hdr.mu.Unlock()
	r := s.hdr.fence
	if r.Len == 0 || s.countFree(r) < int(r.Len) {
		return Run{}, false
	}
	s.take(r)
	return r, true
}

// Taken reports whether sb is in use.
func (s *Storage) Taken(sb Superblock) bool {
	s.hdr.mu.LockOrAbandon(s.peers)
	defer s.hdr.mu.Unlock()
	return s.isTaken(sb)
}

// Check verifies the free count and the high-water mark against the bitmap.
func (s *Storage) Check() error {
	s.hdr.mu.LockOrAbandon(s.peers)
	defer s.hdr.mu.Unlock()
	if free := s.countFree(Run{Len: s.count.Load()}); free != s.Free() {
		return fmt.Errorf("virtmem: %d superblocks are free, but the count is %d", free, s.Free())
	}
	untouched := Run{First: s.HighWater(), Len: uint32(s.Cap()) - uint32(s.HighWater())}
	if s.countFree(untouched) != int(untouched.Len) {
		return fmt.Errorf("virtmem: a superblock past the high-water mark, %d, is taken", s.HighWater())
	}
	return nil
}

// Rebuild makes the given runs the only taken ones, and frees the lock and the fence. Nothing may be using s.
func (s *Storage) Rebuild(taken iter.Seq[Run]) {
	s.hdr.mu.Reset()
	s.hdr.fence = Run{}
	clear(s.taken)
	free := s.count.Load()
	for r := range taken {
		s.flip(r)
		free -= r.Len
	}
	s.hdr.free.Store(free)
}

func (s *Storage) take(r Run) {
	s.flip(r)
	crash.BitmapFlipped.Pass()
	s.hdr.free.Add(-r.Len)
	if s.retained.on {
		s.retained.remove(r)
	}
	s.hdr.highWater.Store(uint32(max(s.HighWater(), r.End())))
}

func (s *Storage) isTaken(sb Superblock) bool { return s.taken[sb/64]>>(sb%64)&1 != 0 }

func (s *Storage) flip(r Run) {
	for sb := r.First; sb < r.End(); sb++ {
		s.taken[sb/64] ^= 1 << (sb % 64)
	}
}

func (s *Storage) countFree(r Run) int {
	free := 0
	for sb := r.First; sb < r.End(); sb++ {
		if !s.isTaken(sb) {
			free++
		}
	}
	return free
}
