package virtmem

import (
	"os"

	"github.com/swapcache/swapcache/internal/region"
)

// Cap returns the number of superblocks at the largest size. A table with a row for each needs that many.
func (s *Storage) Cap() int { return s.LenAt(int64(len(s.mem))) }

// LenAt returns what Len would be at the given size.
func (s *Storage) LenAt(size int64) int {
	return int(max(size-int64(s.base), 0) / int64(s.stride))
}

// SetSize changes the size of a private Storage, up to Options.MaxSize. Superblocks that
// are then beyond it stay taken until they are released, and are not given out again.
func (s *Storage) SetSize(size int64) {
	s.hdr.mu.Lock(nil)
	defer s.hdr.mu.Unlock()
	if s.info.Pages == TransparentPages {
		_ = s.seams.Memory.Advise(s.mem[s.size.Load():max(s.size.Load(), wholePages(size))], true) // only advice
	}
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
func (s *Storage) DiscardBeyond() { s.discardForGood(s.mem[s.size.Load():]) }

// Withhold is Reserve for memory that the caller will have elsewhere. Its pages are never brought in.
func (s *Storage) Withhold(size int) error {
	b, err := Reserve[byte](s, size)
	if page := os.Getpagesize(); err == nil && s.file == nil && size >= 2*page {
		s.discardForGood(region.Align(b, size/page*page-page, page))
	}
	return err
}

// discardForGood also keeps a huge page from bringing the pages back with their neighbours.
func (s *Storage) discardForGood(b []byte) {
	if len(b) > 0 && s.info.Pages != HugeTLBPages {
		_, _ = s.seams.Memory.Advise(b, false), s.seams.Memory.Discard(b) // or they stay, as Go heap pages do
	}
}
