package swap

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// buffered is the alignment once I/O goes through the page cache. All files and all processes
// change over together, because the two kinds of I/O on one file can leave stale pages.
const buffered = 1

// swapFiles is the owners' files of records.
type swapFiles struct {
	env          *environment
	table        *segmentTable
	dir          *directory
	index        RecordIndex
	handles      handleCache
	headerBuffer []byte // aligned for direct I/O; for a writer that is alone

	failures *syncFailures // nil unless the store is durable
	syncing  sync.RWMutex  // read-locked by each sync until it has counted its failure. No lock is taken under it
}

func (sf *swapFiles) direct() bool { return sf.env.state.alignment.Load() != buffered }

// alignment returns that of reads. Until a file has been opened it is one that suits all.
func (sf *swapFiles) alignment() int64 { return cmp.Or(sf.env.state.alignment.Load(), page) }

func (sf *swapFiles) closeAll() {
	for owner := range Owner(len(sf.table.accounts)) {
		sf.handles.forget(owner)
	}
}

// swapFile is one owner's file. It is opened when it is used.
type swapFile struct {
	*swapFiles
	owner Owner
	// untimed reads wait for as long as the disk takes, and so need no goroutine.
	untimed bool
}

func (sf *swapFiles) of(owner Owner) swapFile { return swapFile{swapFiles: sf, owner: owner} }

func (f swapFile) name() string { return f.env.layout.set.SwapName(format.Owner(f.owner)) }
func (f swapFile) path() string { return f.env.path(f.name()) }

// writeError counts and logs a failed write. It returns nil for nil.
func (f swapFile) writeError(err error) error {
	if err == nil {
		return nil
	}
	return f.env.writeError(f.path(), err)
}

// isOurs reports whether a swap file's header is this store's.
func (f swapFile) isOurs(h format.SwapHeader) bool { return h.Store == f.env.layout.id }

// renew gives the file a new ID, which makes every process open it again, and returns that.
func (f swapFile) renew() uint64 {
	id := f.env.state.generation.Add(1)
	f.table.accounts[f.owner].fileID.Store(id)
	return id
}

// create makes the file, with a header.
func (f swapFile) create() error {
	h, err := f.handles.get(f.owner, f.renew(), func() (*handle, error) {
		fd, err := f.dir.timed.Create(f.name(), f.env.opts.Mode)
		if err != nil {
			return nil, err
		}
		return f.newHandle(fd)
	})
	if err != nil {
		return fmt.Errorf("swap: %w", err)
	}
	defer h.release()
	crash.FileCreated.Pass()
	err = f.writeHeader(h)
	if err == nil {
		err = f.writeError(f.dir.syncNames())
	}
	if err != nil {
		f.handles.forget(f.owner)
	}
	return err
}

func (f swapFile) writeHeader(h *handle) error {
	terms, b := f.table.accounts[f.owner].terms, f.headerBuffer[:format.HeaderSize]
	format.EncodeHeader(b, f.env.version, format.SwapHeader{Store: f.env.layout.id, Quota: terms.Quota, Kept: terms.Kept}, f.index.Label(f.owner))
	err := f.writeTo(h, b, -format.HeaderSize)
	if err == nil && f.env.opts.Durable {
		err = f.writeError(f.syncAndCount(h))
	}
	return err
}

func (f swapFile) remove() error {
	f.handles.forget(f.owner)
	if err := fileset.RemoveIfOurs(f.dir.timed, f.path(), f.isOurs); err != nil {
		return err
	}
	return f.dir.syncNames()
}

// open returns the file's handle, which the caller must release. It returns errMissing if the file has been deleted or replaced.
func (f swapFile) open() (*handle, error) {
	return f.handles.get(f.owner, f.table.accounts[f.owner].fileID.Load(), func() (*handle, error) {
		if f.env.sharedPath != "" {
			// Another process may have made the file in a new directory. If this one cannot follow, nor could that.
			_ = f.dir.follow()
		}
		fd, err := f.dir.timed.Open(f.name())
		if fileset.Missing(err) {
			return nil, errMissing
		} else if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
		_ = fd.Buffered() // only to stop read-ahead
		ours, err := fileset.IsOurs(fd, f.isOurs)
		if err == nil && !ours {
			err = errMissing
		}
		if err != nil {
			return nil, errors.Join(err, fd.Close())
		}
		return f.newHandle(fd)
	})
}

// newHandle puts a file in direct mode if the store is in that and the file allows it. Otherwise the whole store goes buffered.
func (f swapFile) newHandle(fd vfs.File) (*handle, error) {
	h := &handle{File: fd, untimed: stall.Untimed(fd), path: vfs.NewPath(f.path())}
	storeAlignment := &f.env.state.alignment
	if f.direct() {
		alignment, err := fd.Direct()
		if err == nil && alignment <= page {
			storeAlignment.CompareAndSwap(0, int64(alignment))
		}
		if err == nil && int64(alignment) <= storeAlignment.Load() {
			h.direct.Store(true)
			return h, nil
		}
		storeAlignment.Store(buffered)
	}
	if err := fd.Buffered(); err != nil {
		return nil, errors.Join(err, fd.Close())
	}
	return h, nil
}

// recreateIfMissing makes the file again if it has gone. The RecordIndex then loses its records.
func (f swapFile) recreateIfMissing() error {
	h, err := f.open()
	if err == nil {
		h.release()
		return nil
	}
	if !errors.Is(err, errMissing) {
		return f.writeError(err)
	}
	f.env.faults.Fault(fmt.Errorf("swap: %s: %w", f.path(), err))
	for owner := range f.table.ownersWithRecords {
		if owner == f.owner {
			f.index.Lose(owner, func(Loc) bool { return true })
		}
	}
	f.table.forgetAllocated(f.owner, 0)
	return f.create()
}

// displaced reports whether the file is known to have been deleted, moved or replaced, or its directory has.
// It opens the file if need be, which in a shared store can follow the directory to a new one.
func (f swapFile) displaced() bool {
	h, err := f.open()
	if err != nil {
		return errors.Is(err, errMissing)
	}
	defer h.release()
	return errors.Is(h.CheckPath(h.path), vfs.ErrDisplaced)
}
