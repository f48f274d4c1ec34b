package swap

import (
	"errors"
	"fmt"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/engine/format"
)

const (
	// MaxOwners bounds Options.Owners.
	MaxOwners = format.MaxOwners
	// MinQuota is the smallest Terms.Quota.
	MinQuota = 1 << 20
	// MaxLabel is the longest label that an owner may have.
	MaxLabel = format.MaxLabel
)

// Owner numbers whoever has a file, from zero. In a key-value store, each kind is an owner.
type Owner uint16

// Terms say how an owner's records are treated.
type Terms struct {
	Quota int64 // cap on its file, in bytes; 0 for none
	Kept  bool  // they are never evicted, nor given up on after an I/O error
}

// Create makes owner's file. It needs the eviction lock, since it may have to make room.
func (s *Store) Create(owner Owner, terms Terms) error {
	t := &s.table
	if int(owner) >= len(t.accounts) {
		return fmt.Errorf("swap: owner %d: the highest is %d", owner, len(t.accounts)-1)
	}
	if terms.Quota != 0 && terms.Quota < MinQuota {
		return fmt.Errorf("swap: Quota is %s; it must be zero, or %s or more", bytesize.Format(terms.Quota), bytesize.Format(MinQuota))
	}
	if err := s.Remove(owner); err != nil { // an earlier Remove may have failed
		return err
	}
	if s.dir.displaced() {
		if err := s.verifier.verifyAll(); err != nil {
			return err
		}
	}
	t.accounts[owner].terms, t.accounts[owner].largest = terms, 0
	files := t.state.files.Load()
	if (files+1-freeFiles)*fileCost > t.segmentBytes/2 {
		return fmt.Errorf("%w for more than %d files", ErrNoRoom, files)
	}
	if files >= freeFiles {
		if err := s.writers.first().reclaimer.makeRoom(owner, fileCost, Swapping); err != nil {
			return err
		}
		if err := s.space.punchToFit(owner, fileCost); err != nil {
			return s.space.logUnsupported(err)
		}
	}
	t.state.files.Add(1)
	if err := s.files.of(owner).create(); err != nil {
		return errors.Join(err, s.Remove(owner))
	}
	return nil
}

// Remove deletes owner's file, if it has one. Its records must all be free. It needs the eviction lock.
func (s *Store) Remove(owner Owner) error {
	t := &s.table
	if !t.accounts[owner].hasFile() {
		return nil
	}
	if id, ok := t.tail(owner); ok {
		t.closeSegment(id)
	}
	t.forgetLeaks(owner)
	// The next owner to have this number must not find records of this one's marked.
	if err := s.bitmap.wait(); err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	if err := s.files.of(owner).remove(); err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	t.forgetAllocated(owner, 0)
	t.accounts[owner].fileID.Store(0)
	t.state.files.Add(-1)
	return nil
}

// Kept reports whether an owner's records are kept.
func (s *Store) Kept(owner Owner) bool { return s.table.accounts[owner].terms.Kept }

// Allowance returns how many bytes of records, by Footprint, are sure to fit with the given
// quota, or with none. It leaves 20% for the dead space that compaction has to live with.
func (s *Store) Allowance(quota int64) int64 {
	t := &s.table
	size := t.capacity() - (spareSegments+1)<<t.log2
	if quota > 0 {
		size = min(size, quota-fileCost-t.quotaSpare(quota, 0))
	}
	return size / 5 * 4
}

// Used returns how many bytes owner's file takes.
func (s *Store) Used(owner Owner) int64 {
	if a := &s.table.accounts[owner]; a.hasFile() {
		return a.allocated.Load() + format.HeaderSize
	}
	return 0
}
