package virtmem

import (
	"os"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/vm"
)

// Cap returns the number of superblocks at the largest size. A table with a row for each needs that many.
func (s *Storage) Cap() int { return s.LenAt(int64(len(s.mem))) }

// LenAt returns what Len would be at the given size.
func (s *Storage) LenAt(size int64) int {
	if s.info.Pages == TransparentPages && size < int64(len(s.mem)) {
		size -= vm.HugePageSize // the last one that is touched comes whole
	}
	return int(max(size-int64(s.base), 0) / int64(s.stride))
}

// SetSize changes the size of a private Storage, up to Options.MaxSize. Superblocks that
// are then beyond it stay taken until they are released, and are not given out again.
func (s *Storage) SetSize(size int64) {
	s.hdr.mu.Lock(nil)
	defer s.hdr.mu.Unlock()
	s.size.Store(wholePages(size))
	s.count.Store(uint32(s.LenAt(wholePages(size))))
	s.hdr.free.Store(uint32(s.countFree(Run{Len: s.count.Load()})))
}

// Overhang returns the number of superblocks that are taken, and beyond the size.
func (s *Storage) Overhang() int {
	s.hdr.mu.Lock(s.peers)
	defer s.hdr.mu.Unlock()
	beyond := Run{First: Superblock(s.Len()), Len: uint32(s.Cap() - s.Len())}
	return int(beyond.Len) - s.countFree(beyond)
}

// DiscardBeyond gives the pages beyond the size back to the system. There must be no Overhang.
func (s *Storage) DiscardBeyond() {
	if from := region.RoundUp(s.Start(Superblock(s.Len())), Offset(os.Getpagesize())); int(from) < len(s.mem) {
		_ = s.seams.Memory.Discard(s.mem[from:]) // then they stay, as Go heap pages do
	}
}
