package virtmem

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"math/rand/v2"
	"time"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/shm"
)

// openShared maps a file, and makes it if it holds no region yet. It keeps other openers waiting until Join.
func (s *Storage) openShared(opts Options) (err error) {
	if err := retryWhileContended(func() error { return s.attach(opts) }); err != nil {
		return fmt.Errorf("virtmem: %w", err)
	}
	s.info, err = adviseAndLock(s.seams.Memory, s.mem, opts, s.fresh)
	if err != nil {
		return err
	}
	if err := s.layOut(s.info.Size); err != nil {
		return err
	}
	// Each process gets a power of two of shards, about one for each 8 MiB, from 2 to 32. More shards mean less
	// contention but a larger table, which has room for peers.Max processes. There is one reference for each KiB, up
	// to 1,048,576, so that table takes at most 0.8% of the region.
	shardsEach := min(max(1<<bits.Len64(uint64(s.info.Size>>23)), 2), 32)
	hdr, errHeader := Reserve[peers.Header](s, 1)
	shards, errShards := Reserve[peers.Shard](s, shardsEach*peers.Max)
	references, errReferences := Reserve[peers.Reference](s, int(min(s.info.Size/1024, 1<<20))+peers.SpareReferences)
	if err := errors.Join(errHeader, errShards, errReferences); err != nil {
		return err
	}
	s.peers = peers.New(s.file, &hdr[0], shards, references)
	return nil
}

// contentionTimeout is how long an opener waits for another process to let go of the path or the file. It is twice
// watchInterval, so that a process whose file has been deleted has time to notice.
const contentionTimeout = 2 * watchInterval

// errDiscarded says that what was at the path has been cleared away, and that the path must be opened again.
var errDiscarded = errors.New("it keeps being left half made")

// retryWhileContended repeats try, for up to contentionTimeout, while its error is one that another process is
// causing and that may clear. The pauses are random, so that openers who are in each other's way do not collide every
// time.
func retryWhileContended(try func() error) error {
	for start := time.Now(); ; {
		late := time.Since(start) > contentionTimeout
		err := try()
		transient := errors.Is(err, errDiscarded) || errors.Is(err, shm.ErrPathHeld) || errors.Is(err, shm.ErrOpenElsewhere)
		if !transient || late {
			return err
		}
		time.Sleep(rand.N(min(time.Since(start)+time.Millisecond, 100*time.Millisecond)))
	}
}

// attach opens and maps the file. After an error it is closed again.
func (s *Storage) attach(opts Options) (err error) {
	s.file, err = shm.Open(opts.Shared)
	if err != nil {
		return err
	}
	if err := s.mapFile(opts); err != nil {
		err = errors.Join(fmt.Errorf("%s: %w", opts.Shared.Path, err), s.closeFile())
		s.file = nil
		return err
	}
	return nil
}

// checkPlace makes sure that the file's path and file system can take a store.
func (s *Storage) checkPlace() (err error) {
	s.fileSystem, err = s.seams.Memory.FileSystem(s.file.Fd())
	if err != nil {
		return fmt.Errorf("find its file system: %w", err)
	}
	if err := checkFileSystem(s.fileSystem); err != nil {
		return err
	}
	if err := s.file.HoldPath(); err != nil {
		return fmt.Errorf("%w: %w; try again, or close that process", vfs.ErrLocked, err)
	}
	return nil
}

func (s *Storage) mapFile(opts Options) error {
	if err := s.checkPlace(); err != nil {
		return err
	}
	hdr, size, err := readHeader(s.file)
	rebooted := false
	if err == nil {
		rebooted, err = s.checkBoot(hdr)
	}
	empty := errors.Is(err, errEmpty)
	unusable := err == nil && (rebooted || !hdr.ready.Load()) // a file that is not ready is one whose creator died
	switch {
	case empty && s.file.InUse():
		return errors.New("it has been truncated to 0 B, with processes still attached")
	case unusable && s.file.InUse():
		return fmt.Errorf("%w, with processes still attached", errDamaged)
	case (empty || unusable) && opts.Shared.MustExist:
		return fmt.Errorf("it holds no store yet: %w", fs.ErrNotExist)
	case unusable:
		s.remade = s.remade || rebooted
		if err := s.file.Discard(); err != nil {
			return fmt.Errorf("it is half made, or from before the machine last started, and cannot be replaced: %w; delete it", err)
		}
		return errDiscarded
	case empty:
		size = wholePages(opts.Size)
		err = s.makeFile(opts)
	case err == nil:
		err = s.checkFile(hdr, size, opts)
	}
	if err != nil {
		return err
	}
	s.mem, err = s.seams.Memory.MapFile(s.file.Fd(), int(size))
	if err != nil {
		return fmt.Errorf("map %s: %w", bytesize.Format(size), err)
	}
	return nil
}

func (s *Storage) checkFile(hdr *header, size int64, opts Options) error {
	switch {
	case size < hdr.size:
		return fmt.Errorf("it has been truncated from %d B to %d B", hdr.size, size)
	case size > hdr.size:
		return fmt.Errorf("it is %d B long, but its header says %d B", size, hdr.size)
	case hdr.inode != s.file.Inode:
		return errors.New("it is a copy of a store, which may be torn, and would use the original's swap files; remove it")
	case opts.Size != 0 && wholePages(opts.Size) != size:
		return fmt.Errorf("it was made with Memory of %s, not %s; leave that zero, or remove the store",
			bytesize.Format(size), bytesize.Format(opts.Size))
	}
	return nil
}

func (s *Storage) makeFile(opts Options) error {
	s.fresh = true
	calls, size := s.seams.Memory, wholePages(opts.Size)
	if len(opts.Shared.Label) > maxLabel {
		return fmt.Errorf("its settings take %d B, and there is room for %d B; use a shorter directory", len(opts.Shared.Label), maxLabel)
	}
	// The header goes first, so that a file left half made can be told from a foreign one.
	page := make(region.Mem, region.PageSize)
	region.At[header](page, 0).identity = newIdentity(cmp.Or(compat.Version(opts.Shared.Version), compat.Current), size, calls.Boot(), s.file.Inode, opts.Shared.Label)
	if err := s.file.Chmod(opts.Shared.Mode); err != nil {
		return fmt.Errorf("set its mode: %w", err)
	}
	if err := s.file.WriteAt(page, 0); err != nil {
		return fmt.Errorf("write its header: %w", err)
	}
	crash.FileClaimed.Pass()
	room, _ := s.file.Room() // only for the message
	limits := calls.Limits()
	limits.Data = size // RLIMIT_DATA does not apply to shared mappings, so make that check pass
	if err := checkLimits(size, size, limits); err != nil {
		return err
	}
	if err := calls.Allocate(s.file.Fd(), size); err != nil {
		return fmt.Errorf("allocate %s, on a file system with %s free: %w",
			bytesize.Format(size), bytesize.Format(room+region.PageSize), err)
	}
	return nil
}

// Fresh reports whether this process made the Storage, and so has to set its tables up.
func (s *Storage) Fresh() bool { return s.fresh }

// Remade reports whether this process found a file from before the machine last started, and made it anew.
func (s *Storage) Remade() bool { return s.remade }

// Path returns the shared file's path, or "" if there is none.
func (s *Storage) Path() string {
	if s.file == nil {
		return ""
	}
	return s.file.Path()
}

// Peers returns the processes that share the Storage, for the layers above it. It is nil for a private one.
func (s *Storage) Peers() *peers.Group { return s.peers }

// Join ends the opening of a shared Storage, once every table is reserved. After a process
// dies, repair is called with nothing else going on, and must end in a Rebuild.
// If the Storage is Fresh, fill runs before any other process is let in.
func (s *Storage) Join(repair func(), fill func() error) error {
	if s.file == nil {
		return fill()
	}
	if s.fresh {
		crash.FileBuilt.Pass()
		s.hdr.reserved = s.reserved
	} else if s.hdr.reserved != s.reserved {
		return fmt.Errorf("virtmem: %s: its tables end at %d, not at %d; it was made for another use", s.Path(), s.hdr.reserved, s.reserved)
	}
	if err := s.peers.Join(repair); err != nil {
		return fmt.Errorf("virtmem: %w", err)
	}
	if s.fresh {
		if err := fill(); err != nil {
			return err
		}
	}
	s.joined = true
	s.clock.Join()
	s.hdr.ready.Store(true)
	if err := s.file.Unlock(shm.Admin); err != nil {
		return fmt.Errorf("virtmem: unlock %s: %w", s.Path(), err)
	}
	return nil
}

// closeFile closes the shared file. If this process began to make it and did not finish, it is emptied or removed.
func (s *Storage) closeFile() (err error) {
	switch {
	case s.file == nil:
		return nil
	case s.fresh && !s.joined:
		err = s.file.Discard()
	case s.file.Created && !s.joined:
		err = s.unlinkIfEmpty()
	}
	if err := errors.Join(err, s.file.Close()); err != nil {
		return fmt.Errorf("virtmem: close %s: %w", s.Path(), err)
	}
	return nil
}

// unlinkIfEmpty removes a file that this process created, unless another got to it first and made a store in it.
func (s *Storage) unlinkIfEmpty() error {
	size, err := s.file.Size()
	if err != nil || size > 0 {
		return err
	}
	return s.file.Unlink()
}

// Remove deletes a shared file that no process has open. It first calls before with
// the file's ID and label, and stops if that fails.
func Remove(path string, before func(id uint64, label []byte) error) error {
	return retryWhileContended(func() error { return remove(path, before) })
}

func remove(path string, before func(id uint64, label []byte) error) (err error) {
	f, err := shm.Open(shm.Options{Path: path, MustExist: true})
	if err != nil {
		return fmt.Errorf("virtmem: %w", err)
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	hdr, _, err := readHeader(f)
	switch {
	case f.InUse():
		err = errors.New("processes are still attached; close them first")
	case err == nil && hdr.inode == f.Inode: // a copy's ID and label lead to the original's swap files, so skip before for one
		err = checkUnattached(f, hdr)
		if err == nil {
			err = before(hdr.id, hdr.label[:hdr.labelLen])
		}
	case errors.Is(err, errEmpty), errors.Is(err, errDamaged):
		err = nil
	}
	if err == nil {
		err = f.Unlink()
	}
	if err != nil {
		return fmt.Errorf("virtmem: remove %s: %w", path, err)
	}
	return nil
}

// Holds reports whether the file at path is, as far as can be told, the shared Storage with that ID.
func Holds(path string, id uint64) bool {
	page := make(region.Mem, region.PageSize)
	if err := shm.Peek(path, page); err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	hdr := region.At[header](page, 0)
	return string(hdr.magic[:]) == magic && (hdr.version > compat.Current || hdr.id == id)
}
