package swap

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/swapcache/swapcache/internal/stall"
	"github.com/swapcache/swapcache/internal/vfs"
)

// disown does away with marks that may be wrong, so that a restart takes nothing on their word. marks.mu must be held.
func (s *Store) disown(cause error) {
	s.marks.unmap()
	// By its descriptor if that can be done, since its name may lead elsewhere by now.
	err := errMissing
	if s.marks.untimed != nil {
		err = s.marks.untimed.Truncate(0)
	}
	if err != nil {
		err = s.rawFS.Remove(s.marksPath())
	}
	s.marks.on.Store(false) // only now, or others would not wait for this
	s.faults.Fault(errors.Join(fmt.Errorf("swap: %s is given up until it can be made again: %w", s.marksPath(), cause), err))
}

// mendInterval keeps a disk that goes on failing from costing a walk over the records at each write.
const mendInterval = 10 * time.Second

// mendMarks makes the marks again if they have been given up, or their file has been deleted or cut short.
func (s *Store) mendMarks() {
	if s.running() != marked || s.now() < s.nextMend {
		return
	}
	s.nextMend = s.now().Add(mendInterval)
	if intact, err := s.marksIntact(); err == nil && (!intact || !s.marks.on.Load()) {
		_ = s.remark() // which has logged why
	}
}

// remark replaces the marks file with one that marks what the Keeper holds. Until it is done too few are marked, which is safe.
func (s *Store) remark() (err error) {
	m := &s.marks
	if m.on.Load() {
		m.mu.Lock()
		s.disown(errMissing)
		m.mu.Unlock()
	}
	m.close()
	s.hdr.marksCurrent.Store(false)
	if err = s.removeOwn(s.marksPath(), isOurs(func(m manifest) bool { return m.Region == s.region })); err == nil {
		m.file, err = s.createMarks(s.fs, s.running())
	}
	if m.size = headerSize; err == nil {
		err = m.start(s.geometry)
	}
	if err = s.writeError(s.marksPath(), err); err == nil {
		err = s.saveAllRows()
	}
	if err != nil {
		m.close()
		return err
	}
	return s.markAll()
}

// markAll marks what the Keeper holds. The records come in no order, so it takes as many passes as keep each within the pages that may be mapped.
func (s *Store) markAll() error {
	each := func(visit func(Loc)) {
		s.eachOwnerWithRecords(func(owner Owner) {
			s.keeper.Lose(owner, func(loc Loc) bool {
				visit(loc)
				return false
			})
		})
	}
	passes, window := int64(1), int64(s.marks.most)<<pageShift
	if s.marks.size > window {
		var records int64 // each has up to a byte
		each(func(Loc) { records++ })
		passes += min(s.marks.size, records) / window
	}
	for pass := range passes {
		each(func(loc Loc) {
			if id, _ := s.split(loc.position()); int64(id)*passes/int64(s.opened()) == pass {
				s.Mark(loc)
			}
		})
	}
	if !s.marks.on.Load() {
		return fmt.Errorf("swap: %s: %w", s.marksPath(), errMarksFault)
	}
	return nil
}

// marksIntact reports whether the marks file is still there, as long as it was made, and with its header.
func (s *Store) marksIntact() (bool, error) {
	f, err := s.fs.Open(s.marksPath())
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, vfs.ErrNotRegular) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer f.Close()
	m, _, err := readHeader[manifest](f)
	if badHeader(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	size, err := stall.Untimed(f).Size()
	return m.Region == s.region && size >= s.marks.size, err
}
