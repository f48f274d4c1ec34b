package virtmem

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/region"
)

// Cap returns the number of superblocks at the largest size. A table with a row for each needs that many.
func (s *Storage) Cap() int { return s.LenAt(int64(len(s.mem))) }

// LenAt returns what Len would be at the given size.
func (s *Storage) LenAt(size int64) int {
	return int(max(size-int64(s.base), 0) / int64(s.stride))
}

// commitment says how much of a private mapping is usable memory. The mapping has three parts, of which the last two
// may be empty:
//
//	| committed | given back | never committed |
//
// All three can be read, because a reader that takes no lock may follow a stale offset anywhere. The second can also
// be written, so that a late compare-and-swap on a block that was once there does not fault. The third is read-only.
type commitment struct {
	mu        sync.RWMutex // Prefault only reads
	committed int64        // where the first part ends
	writable  int64        // where the second part ends
	locked    atomic.Int64 // bytes from the start of the mapping
	lock      LockMode
	huge      bool // transparent huge pages were asked for
}

// Commit obtains the memory for a size up to Options.MaxSize, ahead of SetSize. It checks the process's
// limits, and locks the pages, as Open does. After an error, s has only the memory that it had before.
func (s *Storage) Commit(size int64) error {
	b, calls := &s.commitment, s.seams.Memory
	b.mu.Lock()
	defer b.mu.Unlock()
	size = wholePages(size)
	if size <= b.committed {
		return nil
	}
	if size > int64(len(s.mem)) {
		return fmt.Errorf("virtmem: commit %s: MaxSize is %s", bytesize.Format(size), bytesize.Format(len(s.mem)))
	}
	limits := calls.Limits()
	if err := checkLimits(size, size, limits); err != nil {
		return err
	}
	added := s.mem[b.committed:size]
	if err := calls.Commit(added); err != nil {
		s.releaseTail(size)
		return fmt.Errorf("virtmem: commit %s more: %w; ask for less, or raise ulimit -d or the system's commit limit", bytesize.Format(len(added)), err)
	}
	_ = calls.Advise(added, b.huge) // only advice
	locked, err := lockPages(calls, s.mem[:size], b.lock, limits.Lock)
	if err != nil {
		s.releaseTail(size)
		return err
	}
	b.committed, b.writable = size, max(b.writable, size)
	b.locked.Store(max(b.locked.Load(), locked))
	return nil
}

// releaseTail replaces the pages from the end of the committed part up to end, which frees, unlocks and
// decommits them. The caller holds commitment.mu. If the system refuses, the pages stay.
func (s *Storage) releaseTail(end int64) {
	b, calls := &s.commitment, s.seams.Memory
	readOnlyFrom := b.writable
	if b.committed < b.writable {
		if err := calls.Blank(s.mem[b.committed:b.writable]); err != nil {
			readOnlyFrom = b.committed // the failure may have left a hole
		}
	}
	if readOnlyFrom < end {
		_ = calls.Decommit(s.mem[readOnlyFrom:end])
	}
}

// SetSize changes the size of a private Storage, up to Options.MaxSize. Superblocks that
// are then beyond it stay taken until they are released, and are not given out again.
// If the memory for a larger size cannot be had, the size stays as it is: call Commit first to learn why.
func (s *Storage) SetSize(size int64) {
	if err := s.Commit(size); err != nil {
		return
	}
	s.hdr.mu.LockOrAbandon(nil)
	defer s.hdr.mu.Unlock()
	s.size.Store(wholePages(size))
	s.count.Store(uint32(s.LenAt(wholePages(size))))
	s.hdr.free.Store(uint32(s.countFree(Run{Len: s.count.Load()})))
}

// Overhang returns the number of superblocks that are taken, and beyond the size.
func (s *Storage) Overhang() int {
	s.hdr.mu.LockOrAbandon(s.peers)
	defer s.hdr.mu.Unlock()
	beyond := Run{First: Superblock(s.Len()), Len: uint32(s.Cap() - s.Len())}
	return int(beyond.Len) - s.countFree(beyond)
}

// DiscardBeyond gives the pages beyond the size back to the system. There must be no Overhang.
func (s *Storage) DiscardBeyond() {
	b := &s.commitment
	b.mu.Lock()
	defer b.mu.Unlock()
	size := s.size.Load()
	if size >= b.committed || s.file != nil || s.info.Pages == HugeTLBPages {
		return
	}
	b.committed = size
	s.prefault.claimed.Store(0)
	b.locked.Store(min(b.locked.Load(), size))
	s.releaseTail(b.writable)
}

// Withhold takes size bytes out of the Storage, as Reserve does, but never brings their pages into RAM. A caller that
// uses that much memory elsewhere can so keep the total within the Storage's size.
func (s *Storage) Withhold(size int) error {
	b, err := Reserve[byte](s, size)
	if page := os.Getpagesize(); err == nil && s.file == nil && size >= 2*page {
		s.discardForGood(region.Align(b, size/page*page-page, page))
	}
	return err
}

// discardForGood gives b's pages back to the system. It turns huge pages off for them first, or touching a
// neighbouring page could bring them back in.
func (s *Storage) discardForGood(b []byte) {
	if len(b) > 0 && s.info.Pages != HugeTLBPages {
		// If these fail, as they do for Go heap pages, the pages just stay in RAM.
		_ = s.seams.Memory.Advise(b, false)
		_ = s.seams.Memory.Discard(b)
	}
}
