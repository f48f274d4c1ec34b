package swap

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/swapcache/swapcache/internal/vfs"
)

// ensure replaces the file if it has gone. The Keeper loses its records.
func (f file) ensure() error {
	h, err := f.open()
	if err == nil {
		h.done()
		return nil
	} else if !errors.Is(err, errMissing) {
		return f.writeError(err)
	}
	s := f.store
	s.faults.Fault(fmt.Errorf("swap: %s: %w", s.path(f.owner), err))
	s.eachOwnerWithRecords(func(owner Owner) {
		if owner == f.owner {
			s.keeper.Lose(owner, func(Loc) bool { return true })
		}
	})
	s.forgetBlocks(f.owner)
	return s.createFile(f.owner)
}

// verify is ensure for a file that may be open, and also puts back a header that has been lost.
func (f file) verify() error {
	s := f.store
	fd, err := s.fs.Open(s.path(f.owner))
	if err == nil {
		var o ownerFields
		if o, _, err = readHeader[ownerFields](fd); err == nil && o.Store != s.layout.id {
			err = errForeign
		}
		_ = fd.Close() // it was only read
	}
	switch {
	case errors.Is(err, errBlank), errors.Is(err, errDamaged):
		h, err := f.open()
		if err != nil {
			return f.writeError(err)
		}
		defer h.done()
		return f.writeHeader(h)
	case badHeader(err), errors.Is(err, fs.ErrNotExist), errors.Is(err, vfs.ErrNotRegular):
		s.handles.forget(f.owner)
		return f.ensure()
	}
	return f.writeError(err)
}

// Verify replaces the files that have been deleted or cut short behind the store's back, so that what
// is written next can be found again. The Keeper loses the records of a deleted one. It is for the writer.
func (s *Store) Verify() error {
	s.hdr.cramped.Store(false)
	for owner := range Owner(len(s.accounts)) {
		if s.accounts[owner].life.Load() != 0 {
			if err := s.file(owner).verify(); err != nil {
				return err
			}
		}
	}
	intact, err := s.marksIntact()
	if err != nil {
		return s.writeError(s.marksPath(), err)
	}
	if !intact {
		s.hdr.marksCurrent.Store(false)
	}
	if s.running() == marked && (!intact || !s.marks.on.Load()) {
		return s.remark()
	}
	return nil
}
