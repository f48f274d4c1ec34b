package memalloc

import (
	"github.com/swapcache/swapcache/internal/base/shortlist"
	"github.com/swapcache/swapcache/virtmem"
)

// This file is the policy behind heap_swapout.go: which superblock is emptied next, and how hot a block must be to stay.

// sparsest returns a superblock whose blocks fit in the others of its manager.
func (h *Heap) sparsest() (virtmem.Superblock, bool) {
	if h.hdr.kept.Load() > 0 {
		if sb, ok := h.sparsestIn(Kept); ok {
			return sb, true
		}
	}
	if sb, ok := h.sparsestIn(Main); ok {
		return sb, true
	}
	for class := range h.usedClasses {
		for shard := range h.shards.count {
			if sb, ok := h.shardManager(class, shard).Sparsest(); ok {
				return sb, true
			}
		}
	}
	return 0, false
}

func (h *Heap) sparsestIn(area Area) (virtmem.Superblock, bool) {
	for class := range h.usedClasses {
		if sb, ok := h.managerOf(class, area).Sparsest(); ok {
			return sb, true
		}
	}
	return 0, false
}

// probationShare returns how many superblocks Probation may keep: 10% of the swappable ones, as S3-FIFO's small
// queue, and one more for each manager that is filling one. Without those, a mix of many sizes would have its
// superblocks emptied as soon as they were opened. The cap of 2/3 leaves room for Main.
func (h *Heap) probationShare() int {
	share := h.swappable() / 10
	for class := range h.usedClasses {
		for shard := range h.shards.count {
			if h.shardManager(class, shard).HasRoom() {
				share++
			}
		}
	}
	return min(share, h.swappable()*2/3)
}

// queueSurvey is what one pass over the superblocks has found out about the two queues. In a large Heap it serves
// until 1/256 of them have been queued anew, so that choosing a victim costs the same at any size.
type queueSurvey struct {
	validUntil      uint64 // by heapHeader.sequence
	probationLen    int
	probation, main shortlist.List[virtmem.Superblock] // ranked by queuePlace
}

// surveyedEachTime is the most superblocks that are gone through for every victim.
const surveyedEachTime = 2048

func (s *queueSurvey) renew(h *Heap) {
	meta, keep := h.meta[:min(int(h.storage.HighWater()), len(h.meta))], 1
	s.validUntil, s.probationLen = 0, 0
	if len(meta) > surveyedEachTime {
		keep = len(meta) / shortlist.Share
		s.validUntil = h.hdr.sequence.Load() + uint64(keep)
	}
	s.probation.Reset(keep)
	s.main.Reset(keep)
	for sb := range meta {
		if p := meta[sb].load(); p.area() == Probation {
			s.probationLen += p.runLen()
			s.probation.Offer(uint64(p), virtmem.Superblock(sb))
		} else if p.area() == Main {
			s.main.Offer(uint64(p), virtmem.Superblock(sb))
		}
	}
	s.probation.Sort()
	s.main.Sort()
}

// oldest returns the superblock whose turn it is to be emptied: Probation's oldest while Probation is over its
// share, and otherwise Main's. With anyArea it ignores the share, and returns the older of the two.
func (e *Eviction) oldest(anyArea bool) (virtmem.Superblock, bool) {
	h, s := e.heap, &e.queues
	unmoved := func(c shortlist.Candidate[virtmem.Superblock]) bool { return uint64(h.meta[c.Item].load()) == c.Rank }
	for fresh := h.hdr.sequence.Load() >= s.validUntil; ; fresh = true {
		if fresh {
			s.renew(h)
		}
		hadProbation, hadMain := len(s.probation.Candidates) > 0, len(s.main.Candidates) > 0
		probation, hasProbation := s.probation.First(unmoved)
		main, hasMain := s.main.First(unmoved)
		switch {
		case hasProbation != hadProbation, hasMain != hadMain, !hasProbation && !hasMain && !fresh:
			continue // a list has run out, so its queue may have more
		case !hasProbation:
			return main.Item, hasMain
		case !hasMain:
			return probation.Item, true
		case anyArea && probation.Rank < main.Rank:
			return probation.Item, true
		case !anyArea && s.probationLen-queuePlace(probation.Rank).runLen() >= h.probationShare():
			return probation.Item, true
		}
		return main.Item, true
	}
}

// effort is what has been spent since a superblock last came free. The greater it is, the fewer blocks are kept,
// which bounds the time that one call can take when nearly every block is hot.
type effort struct {
	work    int     // about one for each block, and one for each KiB, that has been looked at
	laps    float64 // how many times the victims add up to all the swappable superblocks in use
	balance int     // superblocks released, less those that moves have taken; never above zero
	missed  int     // how often the superblock that was chosen turned out to be in other hands
}

const (
	workPerHeat = 1 << 18              // work that raises minHeat by one. It trades hot blocks lost against a caller's wait
	gentleLaps  = float64(MaxHeat) + 2 // enough for every block that is not read meanwhile to go cold
	maxLaps     = gentleLaps + 2       // what survives two more laps, which spare neither hot nor young blocks, cannot be freed
)

// minHeat returns the least Heat for which a block is kept.
func (e effort) minHeat() Heat {
	if e.laps >= gentleLaps {
		return MaxHeat + 1
	}
	return Heat(min(1+e.work/workPerHeat, int(MaxHeat)+1))
}

func (e effort) sparesYoung() bool { return e.laps < gentleLaps }

// credit counts a run that was released, and returns the superblocks gained once those that moves took are made up for.
// Any gain starts the effort afresh.
func (e *effort) credit(run virtmem.Run) (freed int) {
	e.balance += int(run.Len)
	if e.balance <= 0 {
		return 0
	}
	freed = e.balance
	*e = effort{}
	return freed
}
