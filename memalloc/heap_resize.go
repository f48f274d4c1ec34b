package memalloc

import (
	"time"

	"github.com/swapcache/swapcache/virtmem"
)

// leastLen is the fewest superblocks that a Heap may shrink to. Each class in use needs one of its own, so fewer
// would not serve a mix of sizes.
const leastLen = 56

// fits reports whether the blocks that never leave would let the Storage have the given size.
func (h *Heap) fits(size int64, withResident bool) bool {
	n, staying, top := h.storage.LenAt(size), int(h.hdr.kept.Load()), 0
	if withResident {
		staying = h.staying()
		for sb := range h.meta {
			if p := h.meta[sb].load(); p.area() == Resident {
				top = sb + p.runLen()
			}
		}
	}
	most := h.MaxResidentAt(size)
	if h.opts.Swap == nil {
		return n >= leastLen && top <= most && staying <= n-h.reserve()
	}
	return n >= leastLen && top <= most && staying <= most
}

// LeastSize returns the smallest size that Resize would take, or would if there were no Resident blocks.
func (h *Heap) LeastSize(withResident bool) int64 {
	const unit = 256 << 10
	tooSmall, enough := int64(0), h.storage.Info().Size
	for enough-tooSmall > unit {
		size := (tooSmall + enough + unit) / 2 &^ (unit - 1)
		if size >= enough {
			break
		}
		if h.fits(size, withResident) {
			enough = size
		} else {
			tooSmall = size
		}
	}
	return enough
}

// Resize changes the size of a private Storage, and empties the superblocks that are then beyond it. After an
// error some may be left there, and the caller must go back to the old size. One caller at a time may resize.
func (h *Heap) Resize(size int64) error {
	if err := h.storage.Commit(size); err != nil {
		return err
	}
	err := h.Exclusive(func() error {
		if size < h.storage.Info().Size && !h.fits(size, true) {
			return h.errFull(int(size), "the index has grown meanwhile")
		}
		h.storage.SetSize(size)
		return nil
	})
	if err != nil {
		return err
	}
	// A superblock at a time, so that writers get their turns.
	for moved := time.Now(); h.storage.Overhang() > 0; {
		before := h.storage.Overhang()
		for sb := virtmem.Superblock(len(h.meta)); sb > 0; sb-- {
			if p := h.meta[sb-1].load(); p != 0 && int(sb-1)+p.runLen() > h.storage.Len() {
				err = h.emptyOverhang(sb - 1)
			}
		}
		switch {
		case h.storage.Overhang() < before:
			moved = time.Now()
		case time.Since(moved) > pinTimeout:
			return h.errInTheWay(int(size), err)
		default:
			time.Sleep(time.Millisecond)
		}
	}
	h.storage.DiscardBeyond()
	return nil
}

// emptyOverhang empties sb, which lies beyond the new size. It first has the coldest blocks leave, wherever they
// are, so that the blocks of sb have somewhere to move to. It returns the error of the latest write.
func (h *Heap) emptyOverhang(sb virtmem.Superblock) error {
	e := h.lockAllOrAbandon()
	defer h.unlockAll()
	for h.wantsRoom(h.meta[sb].load()) {
		if !e.freeSome(1) {
			break
		}
	}
	e.empty(sb, makeWay)
	e.writeBatch()
	return h.latestWriteError()
}

// wantsRoom reports whether more blocks should leave so that the run at p can move. None should for a run that is
// too large for the new size.
func (h *Heap) wantsRoom(p queuePlace) bool {
	if p == 0 || p.area() > Kept && p.runLen() > h.longestRun(h.storage.Info().Size) {
		return false
	}
	return h.storage.Free() < p.runLen()+h.spare
}
