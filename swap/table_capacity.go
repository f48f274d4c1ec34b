package swap

import (
	"math"

	"github.com/swapcache/swapcache/internal/engine/format"
)

// Space is counted in two ways.
//
//   - What is used is the written part of each segment that is not free. It says when to reclaim. An open
//     segment costs only what is in it, so a thousand owners can have one each.
//   - What is allocated is what the files take, and is what the limits are about. It can be more, since a free
//     segment keeps its space for its next use. diskSpace punches holes when that is wanted elsewhere.

const (
	// spareSegments are kept free for compaction to copy into: one for a segment's records, and one for those that run in and out of it.
	spareSegments = 2

	// fileCost is a file's header, and a page in the file system's tables.
	fileCost = format.HeaderSize + page
	// freeFiles is how many files the layout's overhead pays for.
	freeFiles = 3

	// anyOwner stands for the whole store where an Owner could stand for one quota.
	anyOwner Owner = MaxOwners
)

// fullCapacity returns the bytes that Options.Size allows all segments together.
func (t *segmentTable) fullCapacity() int64 {
	opts := &t.env.opts
	size := t.segmentBytes - max(t.state.files.Load()-freeFiles, 0)*fileCost
	// Where many owners have partial segments, the bitmap file has more of them than the layout allowed for.
	if planned, opened := opts.Size>>t.log2, int64(t.opened()); opened > planned {
		size -= bitmapFileSize(*opts, t.geometry, opened) - bitmapFileSize(*opts, t.geometry, planned+1)
	}
	return size
}

// capacity is fullCapacity, or less while the file system has no room for that.
func (t *segmentTable) capacity() int64 {
	if lower := t.lowerCapacity.Load(); lower != 0 {
		return min(t.fullCapacity(), lower)
	}
	return t.fullCapacity()
}

// usableSegments returns how many segments may be written, from the lowest on.
func (t *segmentTable) usableSegments() segmentID {
	if t.segmentLimit != 0 {
		return t.segmentLimit
	}
	return segmentID(len(t.segments))
}

// quota returns an owner's quota, or 0 if it has none or is anyOwner.
func (t *segmentTable) quota(owner Owner) int64 {
	if owner == anyOwner {
		return 0
	}
	return t.accounts[owner].terms.Quota
}

// quotaStep is how much of a quota is reclaimed at a time: a segment, unless that would empty over 1/16 of it at once.
func (t *segmentTable) quotaStep(quota int64) int64 { return min(quota/16, t.segmentSize()) }

// hasSmallQuota reports whether an owner has so few segments that it has to reclaim them in pieces.
func (t *segmentTable) hasSmallQuota(owner Owner) bool {
	quota := t.quota(owner)
	return quota != 0 && t.quotaStep(quota) < t.segmentSize()
}

// quotaSpare is the part of a quota that is kept free for compaction, which has to copy the largest record whole.
func (t *segmentTable) quotaSpare(quota, largest int64) int64 {
	return max(3*t.quotaStep(quota), min(largest+2*page, quota/3))
}

func (t *segmentTable) addUsed(owner Owner, n int64) {
	t.state.used += n
	t.accounts[owner].used += n
}

func (t *segmentTable) freeSegments() int64 { return int64(t.usableSegments()) - t.state.segmentsInUse }

// room returns how many more bytes the store can take, and how many owner's quota can.
func (t *segmentTable) room(owner Owner) (store, quota int64) {
	store = min(t.capacity()-t.state.used, t.freeSegments()<<t.log2)
	if t.quota(owner) == 0 {
		return store, math.MaxInt64
	}
	return store, t.quota(owner) - fileCost - t.accounts[owner].used
}

// fits reports whether owner can append size bytes and the padding after them.
func (t *segmentTable) fits(owner Owner, size int64) bool {
	store, quota := t.room(owner)
	return size+page <= min(store, quota)
}

// liveBytes returns the bytes of all live records.
func (t *segmentTable) liveBytes() int64 { return t.liveBytesIn(func(*segment) bool { return true }) }

// roughLiveBytes is liveBytes, or for a large table what is used.
func (t *segmentTable) roughLiveBytes() int64 {
	if t.isSmall() {
		return t.liveBytes()
	}
	return t.state.used
}

func (t *segmentTable) liveBytesIn(match func(*segment) bool) (size int64) {
	for _, g := range t.inUse {
		if match(g) {
			size += g.liveBytes()
		}
	}
	return size
}

// setAllocated notes that a segment has the space between two offsets, in the file of its allocOwner.
func (t *segmentTable) setAllocated(g *segment, start, end int64) {
	before := g.allocated()
	g.allocEnd, g.allocStart = end, start
	t.state.allocated.Add(g.allocated() - before)
	t.accounts[g.allocOwner].allocated.Add(g.allocated() - before)
}

// forgetAllocated notes that owner's file has no segment from a position on.
func (t *segmentTable) forgetAllocated(owner Owner, from position) {
	for id := range t.opened() {
		if g := &t.segments[id]; g.allocOwner == owner && t.start(id) >= from {
			t.setAllocated(g, 0, 0)
		}
	}
}
