package swap

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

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
