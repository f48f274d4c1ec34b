package virtmem

import (
	"math"
	"runtime"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/region"
)

// prefaultStep is how much is faulted in at a time without huge pages. One call for it costs two thirds of what its faults would.
const prefaultStep = 256 << 10

// Prefault faults in a little of a private Storage beyond the high-water mark, if that has come close. It is for a
// caller that has just allocated, and holds no lock.
//
// The first touch of a huge page takes from 0.1 ms to several in a virtual machine. Left to allocation, that would be
// under a lock, with every other writer waiting for the same page. This way each writer that gets ahead takes another
// page. They stay up to a quarter of what is in use ahead, so a store that holds little has little more in RAM.
func (s *Storage) Prefault() {
	if s.HighWater() >= Superblock(s.prefault.dueAt.Load()) {
		s.prefaultNext()
	}
}

func (s *Storage) prefaultNext() {
	p, b := &s.prefault, &s.commitment
	if s.file != nil || s.info.Pages == HugeTLBPages {
		p.dueAt.Store(math.MaxUint32)
		return
	}
	if locked := b.mu.TryRLock(); !locked { // the size is changing
		return
	}
	defer b.mu.RUnlock()
	step, highWater := int64(prefaultStep), s.HighWater()
	if s.info.Pages == TransparentPages {
		step = vm.HugePageSize
	}
	used, claimed := int64(s.Start(highWater)), p.claimed.Load()
	skew := int64(region.Address(s.mem) % uintptr(step)) // the mapping need not start on a huge page
	from := max(claimed, region.RoundUp(used+skew, step)-skew)
	to := min(from+step, s.size.Load())
	if from >= to || from-used > min((used-int64(s.base))/4, 2*step*int64(runtime.GOMAXPROCS(0))) {
		p.dueAt.Store(uint32(highWater) + 1)
		return
	}
	if p.claimed.CompareAndSwap(claimed, to) {
		s.seams.Memory.Populate(s.mem[from:to])
	}
}

// prefaultState is how far Prefault has come.
type prefaultState struct {
	claimed atomic.Int64  // the end of what it has faulted in, or is about to
	dueAt   atomic.Uint32 // the high-water mark at which it may have more to do
}
