package swap

import (
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// verifier notices what has been deleted, moved or damaged behind the store's back, and makes it again. It is for a writer that is alone.
type verifier struct {
	env    *environment
	table  *segmentTable
	dir    *directory
	files  *swapFiles
	bitmap *liveBitmap
}

// Verify makes the directory and the files again if they have been deleted, moved or cut short, so that what is written next
// can be found again. The RecordIndex loses the records of a file that has gone.
// Verify also ends the Cramped state. It needs the eviction lock.
func (s *Store) Verify() error {
	s.env.state.cramped.Store(false) // its callers are about to write disk copies, which a later swap-out may want dropped
	return s.verifier.verifyAll()
}

// hasLostFiles reports whether recreateLostFiles has work to do. It needs no lock.
func (v *verifier) hasLostFiles(owner Owner) bool {
	return v.files.of(owner).displaced() || v.bitmap.wantsRebuilding()
}

// recreateLostFiles keeps owner's next records from going to a file that no later Open would find. Its errors have
// been logged, and do not stop the write: a file that is open serves this store well enough, wherever it is.
func (v *verifier) recreateLostFiles(owner Owner) {
	switch {
	case v.files.of(owner).displaced():
		_ = v.verifyAll()
	case v.bitmap.wantsRebuilding():
		_ = v.bitmap.rebuild()
	}
}

func (v *verifier) verifyAll() error {
	if err := v.dir.follow(); err != nil {
		return v.env.writeError(v.env.opts.Dir, err)
	}
	for owner := range v.table.ownersWithFiles {
		if err := v.verifySwapFile(v.files.of(owner)); err != nil {
			return err
		}
	}
	return v.verifyBitmap()
}

// verifySwapFile makes a file again if it has gone, and puts back a header that has been lost.
func (v *verifier) verifySwapFile(f swapFile) error {
	if f.displaced() {
		f.renew()
	}
	err := v.checkHeader(f)
	switch {
	case format.Illegible(err):
		h, err := f.open()
		if err != nil {
			return f.writeError(err)
		}
		defer h.release()
		return f.writeHeader(h)
	case format.BadHeader(err), fileset.Missing(err):
		f.handles.forget(f.owner)
		return f.recreateIfMissing()
	}
	return f.writeError(err)
}

// checkHeader goes by the file's name, and not by a handle that may be open.
func (v *verifier) checkHeader(f swapFile) error {
	fd, err := v.dir.timed.Open(f.name())
	if err != nil {
		return err
	}
	defer fd.Close()
	header, _, err := format.ReadHeader[format.SwapHeader](fd)
	if err == nil && !f.isOurs(header) {
		return format.ErrForeign
	}
	return err
}

func (v *verifier) verifyBitmap() error {
	intact, err := v.bitmap.intact()
	if err != nil {
		return v.bitmap.writeError(err)
	}
	if !intact {
		v.env.state.bitmapCurrent.Store(false)
	}
	if v.env.keepsBitmap() && (!intact || !v.bitmap.active()) {
		return v.bitmap.rebuild()
	}
	return nil
}
