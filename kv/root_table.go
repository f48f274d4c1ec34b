package kv

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/inplace"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// This file is the root table: one row in the region for each kind. Every block that is in use can be reached from it,
// which is what a repair depends on. The root lock guards it.

const maxNameLen = swap.MaxLabel

// KindOptions says how a kind's entries are treated. The zero value is a cache on both tiers.
type KindOptions struct {
	// Kept entries are never evicted: once the store is full, a write that needs more room returns ErrFull.
	Kept bool
	// InRAM entries are never swapped, and the kind has no file: it ends with the region.
	InRAM bool
	// DiskQuota caps the kind's file, in bytes: 1 MiB or more, or 0 for none. At its quota
	// a cache evicts its own entries, and a kept kind is full.
	DiskQuota int64
}

// KindInfo describes a kind.
type KindInfo struct {
	Name     string
	Options  KindOptions
	Entries  int64
	DiskUsed int64 // bytes
}

// kindRow is a kind's row in the root table. The row's number is the kind's swap.Owner, in the index and on disk. The
// kind exists exactly while its index table is listed, so one store makes it or drops it.
type kindRow struct {
	onDisk  atomic.Int64 // its share of header.kept.disk
	name    blockstack.Ref
	opts    KindOptions
	nameLen uint16
	inPlace bool
}

// maxKinds keeps the root table, and the layers' rows for each owner, to about 1% of memory or less.
func maxKinds(memory int64) int { return int(min((memory-3<<20)/(12<<10), swap.MaxOwners)) }

func (s *Store) nameOf(row *kindRow) []byte { return s.mem.Bytes(row.name.Offset(), int(row.nameLen)) }

// kindOf returns the kind of an owner that is listed, or that has entries. It must not be freed meanwhile.
func (s *Store) kindOf(owner swap.Owner) *Kind {
	if k := s.kinds[owner].Load(); k != nil && k.index.Alive() {
		return k
	}
	row := &s.rows[owner]
	k := &Kind{
		store: s, index: s.pool.Table(owner), row: row, owner: owner, name: string(s.nameOf(row)), opts: row.opts,
		swaps: s.disk != nil && !row.opts.InRAM, inPlace: row.inPlace, overwrites: s.peers == nil && !row.opts.Kept,
	}
	s.kinds[owner].Store(k)
	return k
}

// allKinds yields the kinds that exist. The root table must not change meanwhile.
func (s *Store) allKinds(yield func(*Kind) bool) {
	for owner := range swap.Owner(len(s.rows)) {
		if s.pool.Listed(owner) && !yield(s.kindOf(owner)) {
			return
		}
	}
}

func (s *Store) lookUp(name string, inPlace bool) (*Kind, error) {
	for owner := range swap.Owner(len(s.rows)) {
		if row := &s.rows[owner]; s.pool.Listed(owner) && row.inPlace == inPlace && string(s.nameOf(row)) == name {
			return s.kindOf(owner), nil
		}
	}
	return nil, fmt.Errorf("%w: there is no kind %.100q", ErrNotFound, name)
}

// withRootLock is callWithRetry with the root lock held.
func (s *Store) withRootLock(fn func() error) error {
	return s.callWithRetry(func() error {
		s.rootLock.LockOrAbandon()
		defer s.rootLock.Unlock()
		return fn()
	})
}

// Kind returns the kind with the given name, or ErrNotFound.
func (s *Store) Kind(name string) (k *Kind, err error) {
	err = s.withRootLock(func() (err error) {
		k, err = s.lookUp(name, false)
		return err
	})
	return k, err
}

// Kinds lists the kinds by name.
func (s *Store) Kinds() (infos []KindInfo, err error) {
	err = s.withRootLock(func() error {
		for k := range s.allKinds {
			info := KindInfo{Name: k.name, Options: k.opts, Entries: k.index.Len()}
			if k.swaps {
				info.DiskUsed = s.disk.Used(k.owner)
			}
			if !k.inPlace {
				infos = append(infos, info)
			}
		}
		return nil
	})
	slices.SortFunc(infos, func(a, b KindInfo) int { return strings.Compare(a.Name, b.Name) })
	return infos, err
}

// CreateKind makes a kind, whose name is any text of up to 4,000 B. If there is one
// already with that name, it returns that, or an error if the options differ.
func (s *Store) CreateKind(name string, opts KindOptions) (*Kind, error) {
	return s.createKind(name, opts, false)
}

// InPlace is for this module's metrics and server. It returns a kept kind, apart from all the others,
// whose values never move, and an Anchor that keeps their addresses safe after Close.
// A value without a TTL is aligned to 8 if its key's length is 4 more than a multiple of 8.
func (s *Store) InPlace(name inplace.Name) (k *Kind, anchor *virtmem.Anchor, err error) {
	if k, err = s.createKind(name.String(), KindOptions{Kept: true, InRAM: true}, true); err != nil {
		return nil, nil, err
	}
	err = s.withRootLock(func() error {
		anchor = s.storage.Anchor()
		return nil
	})
	return k, anchor, err
}

func (s *Store) createKind(name string, opts KindOptions, inPlace bool) (k *Kind, err error) {
	err = s.withRootLock(func() (err error) {
		k, err = s.lookUp(name, inPlace)
		if err != nil {
			k, err = s.addKind(name, opts, inPlace)
		} else if k.opts != opts {
			err = fmt.Errorf("it exists with %+v, not %+v", k.opts, opts)
		}
		if err != nil {
			return fmt.Errorf("swapcache: kind %.100q: %w", name, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return k, nil
}

func (s *Store) checkKind(name string, opts KindOptions) error {
	switch {
	case len(name) > maxNameLen:
		return fmt.Errorf("%w: the name is %d B, and the limit is %d B", ErrTooLarge, len(name), maxNameLen)
	case opts.DiskQuota == 0:
		return nil
	case opts.DiskQuota < swap.MinQuota:
		return fmt.Errorf("KindOptions.DiskQuota is %s; it must be %s or more, or zero for none",
			bytesize.Format(opts.DiskQuota), bytesize.Format(swap.MinQuota))
	case opts.InRAM || s.disk == nil:
		return errors.New("KindOptions.DiskQuota is set, but the kind is InRAM or the store has no Dir")
	}
	return nil
}

func (s *Store) addKind(name string, opts KindOptions, inPlace bool) (*Kind, error) {
	if err := s.checkKind(name, opts); err != nil {
		return nil, err
	}
	owner := swap.Owner(0)
	for ; s.pool.Listed(owner); owner++ {
		if int(owner)+1 == len(s.rows) {
			return nil, fmt.Errorf("%w: this store holds at most %d kinds, and one with 16 MiB of Memory or more holds %d",
				ErrFull, len(s.rows), swap.MaxOwners)
		}
	}
	return s.buildKind(owner, name, opts, inPlace, func() error {
		if s.disk == nil || opts.InRAM {
			return nil
		}
		if err := s.heap.Exclusive(func() error { return s.disk.Create(owner, swap.Terms{Quota: opts.DiskQuota, Kept: opts.Kept}) }); err != nil {
			return fmt.Errorf("Options.Dir: %w", err)
		}
		return nil
	})
}

// tableOptions returns the options for a kind's index. A wide one lets writes take the hash of a swapped entry for its
// key. That is for caches alone, since a collision would cost the other entry.
func (s *Store) tableOptions(opts KindOptions) index.TableOptions {
	longEnough := s.features.LongFingerprints && (s.opts.Seams.LostHashBits == 0 || s.opts.Seams.TrustLostHashBits)
	if !longEnough || s.disk == nil || opts.InRAM || opts.Kept {
		return index.TableOptions{Evicts: !opts.Kept}
	}
	return index.TableOptions{Evicts: true, Wide: true, PositionBits: s.disk.PositionBits()}
}

// buildKind fills a free row, and lists it once it has a table and a file.
func (s *Store) buildKind(owner swap.Owner, name string, opts KindOptions, inPlace bool, makeFile func() error) (*Kind, error) {
	block, err := s.heap.Alloc(max(len(name), index.SmallBlock), memalloc.Resident)
	if err != nil {
		return nil, err
	}
	copy(s.blocks.Bytes(block), name)
	s.blocks.Activate(block)
	row := &s.rows[owner]
	row.name, row.nameLen, row.opts, row.inPlace = block, uint16(len(name)), opts, inPlace
	row.onDisk.Store(0)

	table, err := s.pool.NewTable(owner, s.tableOptions(opts))
	if err == nil {
		if err = makeFile(); err != nil {
			table.Free()
		}
	}
	if err != nil {
		s.heap.Free(block)
		return nil, err
	}
	crash.KindBuilt.Pass()
	table.List(true)
	return s.kindOf(owner), nil
}

// DropKind removes a kind with its entries and its file, or returns ErrNotFound. References to its entries stay valid.
func (s *Store) DropKind(name string) error {
	err := s.dropKind(name)
	if !errors.Is(err, ErrNotFound) && s.peers == nil {
		// This is a call of its own so that the root table is not locked meanwhile. If it is refused, Close frees the memory.
		_ = s.callWithRetry(func() error {
			s.giveBackMemory()
			return nil
		})
	}
	return err
}

func (s *Store) dropKind(name string) error {
	begun := false // if the call is abandoned once the kind is unlisted, the repair frees the rest
	return s.withRootLock(func() error {
		if begun {
			return nil
		}
		k, err := s.lookUp(name, false)
		if err != nil {
			return err
		}
		if s.leaks != nil { // a block that a dead process has left active must not outlast its kind
			s.atOnce().freeOrphans()
			_ = s.heap.Exclusive(func() error { return nil }) // those that an evictor had come upon
		}
		k.index.List(false)
		begun = true
		k.clear()
		crash.KindEmptied.Pass()
		if k.swaps {
			err = s.heap.Exclusive(func() error { return s.disk.Remove(k.owner) })
		}
		k.index.Free()
		s.heap.Free(k.row.name)
		if err != nil {
			return fmt.Errorf("swapcache: kind %.100q is dropped, but not its file: %w", name, err)
		}
		return nil
	})
}
