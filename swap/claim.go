package swap

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/swapcache/swapcache/internal/stall"
	"github.com/swapcache/swapcache/internal/vfs"
)

// writeManifest writes the header of the store's marks file.
func (s *Store) writeManifest(f vfs.File, t trust, seal uint64) error {
	return writeHeader(f, manifest{
		Store: s.layout.id, Region: s.region, Boot: s.boot, Seal: seal, Size: s.opts.Size,
		Clock: s.clock.Read(), PaidBy: s.hdr.paidBy, Shift: uint8(s.layout.shift), Trust: t,
	}, []byte(s.shared))
}

// running returns the trust of a store that is in use. The processes that share one would have to agree
// on every mark through each other's deaths, and need none, since the region outlives them.
func (s *Store) running() trust {
	switch {
	case !s.opts.Persist:
		return scratch
	case s.shared != "":
		return unmarked
	}
	return marked
}

// createMarks makes a marks file that has a header alone.
func (s *Store) createMarks(fsys vfs.FS, t trust) (vfs.File, error) {
	f, err := fsys.Create(s.marksPath(), s.opts.Mode)
	if err != nil {
		return nil, err
	}
	_ = f.Buffered() // only to stop read-ahead
	if err := s.writeManifest(f, t, 0); err != nil {
		return nil, errors.Join(&fs.PathError{Op: "write", Path: s.marksPath(), Err: err}, f.Close())
	}
	return f, nil
}

// rejoin makes sure that the directory is still a shared store's own, and that it is not sealed.
func (s *Store) rejoin() error {
	sets, err := survey(s.rawFS, s.opts.Dir, ".marks")
	if err != nil {
		return err
	}
	claimed := false
	for _, set := range sets {
		switch m := set.manifest; {
		case m != nil && m.Region != s.region:
			return fmt.Errorf("%s has gone to %s; remove one of the two", s.opts.Dir, cmp.Or(set.shared, "a private store"))
		case set.number != s.layout.set:
		case m != nil:
			claimed = true
		case len(set.ours) > 0: // damaged
			err = removeAll(s.rawFS, s.marksPath())
		}
	}
	if err != nil || claimed && !s.hdr.sealed {
		return err
	}
	var f vfs.File
	if claimed {
		f, err = s.rawFS.Open(s.marksPath())
	} else {
		s.hdr.marksCurrent.Store(false)
		f, err = s.createMarks(s.rawFS, s.running())
	}
	if err != nil {
		return err
	}
	defer f.Close()
	if s.hdr.sealed {
		err = s.unseal(f)
	}
	return err
}

// unseal must be over before any record can go out of date.
func (s *Store) unseal(f vfs.File) error {
	err := s.writeManifest(f, s.running(), 0)
	if err == nil {
		err = f.Sync()
	}
	if err != nil {
		return &fs.PathError{Op: "write", Path: s.marksPath(), Err: err}
	}
	s.hdr.sealed, s.hdr.sealSynced = false, false
	return nil
}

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

func (s *Store) eachOwnerWithRecords(visit func(Owner)) {
	seen := make([]bool, len(s.accounts))
	for id := range s.opened() {
		if g := &s.segments[id]; g.hasRecords() && !seen[g.owner] {
			seen[g.owner] = true
			visit(g.owner)
		}
	}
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

func badHeader(err error) bool {
	return errors.Is(err, errBlank) || errors.Is(err, errDamaged) || errors.Is(err, errForeign) || errors.As(err, new(newerError))
}

// isOurs returns a test of whether a file has a header that matches, or none that can be told from one.
func isOurs[F fields](matches func(F) bool) func(vfs.File) (bool, error) {
	return func(file vfs.File) (bool, error) {
		f, _, err := readHeader[F](file)
		if badHeader(err) {
			return errors.Is(err, errBlank) || errors.Is(err, errDamaged), nil
		}
		return err == nil && matches(f), err
	}
}

// removeOwn removes a file if it is there, and is the store's.
func (s *Store) removeOwn(path string, ours func(vfs.File) (bool, error)) error {
	f, err := s.fs.Open(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, vfs.ErrNotRegular) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	if ok, err := ours(f); err != nil {
		return &fs.PathError{Op: "read", Path: path, Err: err}
	} else if !ok {
		return nil
	}
	// Other processes may have it open, which would keep its blocks.
	if err := f.Truncate(0); err != nil {
		return &fs.PathError{Op: "truncate", Path: path, Err: err}
	}
	return removeAll(s.fs, path)
}
