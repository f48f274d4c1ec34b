package swap

import (
	"cmp"
	"iter"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// segment is the table's row for one segment. The table lock guards the fields that are not atomic.
//
//	0        cut   firstRecord                   written        size
//	| given up |    | record | record | ... record |   unwritten   |
type segment struct {
	live atomic.Int64  // bytes of live records, plus 1 while it is open and 1 while it is pinned. At 0 it is free
	gen  atomic.Uint64 // changes when it is reused
	// The Loc of the live record that runs into it from an earlier segment, and of the one that runs out of it; or 0.
	incoming, outgoing atomic.Uint64
	expiry             clock.Alarm // when a sweep for expired records will pay
	written            int64
	placed             int64 // 0, except that the first release keeps the end of the last record that it began here
	cut                int64 // bytes at its start that a small quota has given up
	// Between these offsets it may have space allocated, in the file of allocOwner. A free segment keeps that for its next use.
	allocStart, allocEnd int64
	firstRecord          uint32        // in units of 8 bytes. Before it is the incoming record, or what was cut
	padding              uint32        // in units of 8 bytes: the zeros that end its writes
	next                 atomic.Uint32 // the segment where the outgoing record goes on
	owner                Owner
	allocOwner           Owner
	open                 bool // its owner is appending to it
	// incomingEvicted says that the incoming record died by eviction. That makes this segment
	// one of the oldest, and compacting it for that dead space would only put off its own eviction.
	incomingEvicted bool
	// savedAtClose says that its last records were written as the store closed. That goes hottest first, so later ones must not evict them.
	savedAtClose bool
	queue        queue
	users        uint8 // writers that depend on it with the table unlocked; see table_access.go
	appenders    uint8 // those of them whose records in it the RecordIndex does not hold yet
	flags        segmentFlags
	unusedTiers  format.TierSet // those of the live bitmap that none of its records is in, as far as is known
}

type segmentFlags uint8

const (
	reclaiming segmentFlags = 1 << iota // it is the victim of one of its users
	counted                             // it is in the counts of what is used
	unverified                          // since a death, it may count records as live that are not; see census.go
	drained                             // it is unverified, and has had all its records taken out
	lacksMarks                          // since a death, some of its live records may not be marked
)

// hasRecords and liveBytes discount one of the two extra counts in live. If a segment is both open and pinned they overestimate, which is safe.

func (g *segment) generation() generation   { return generation(g.gen.Load()) }
func (g *segment) free() bool               { return g.live.Load() == 0 }
func (g *segment) hasRecords() bool         { return g.live.Load() > 1 }
func (g *segment) liveBytes() int64         { return g.live.Load() &^ 1 }
func (g *segment) firstRecordOffset() int64 { return int64(g.firstRecord) * 8 }
func (g *segment) allocated() int64         { return max(g.allocEnd-g.allocStart, 0) }

// reusable reports whether g is free, and no writer is still reading it.
func (g *segment) reusable() bool { return g.free() && g.users == 0 }

// used returns the bytes that are written and not cut off.
func (g *segment) used() int64 { return g.written - g.cut }

// pin keeps g from being reused until unpin. It fails if g is free already.
func (g *segment) pin() bool {
	for {
		live := g.live.Load()
		if live == 0 {
			return false
		}
		if g.live.CompareAndSwap(live, live+1) {
			return true
		}
	}
}

func (t *segmentTable) unpin(id segmentID) { t.subtractLive(id, 1) }

// account is the table's row for one owner. It changes under the table lock.
type account struct {
	fileID    atomic.Uint64 // changes when its file is replaced, which tells every process to open that again; 0 if it has none
	allocated atomic.Int64  // bytes that its file has allocated for segments
	used      int64         // see segmentTable.recount
	largest   int64         // the footprint of its largest record so far, if its records are kept
	tail      segmentID     // 1 + its open segment, or 0
	parked    segmentID     // 1 + the last segment of its other queue, or 0; see switchTail
	terms     Terms
}

func (a *account) hasFile() bool { return a.fileID.Load() != 0 }

// segmentTable is the state of the segments and their owners. It does no I/O.
type segmentTable struct {
	env      *environment
	state    *state
	segments []segment
	accounts []account
	synced   []int64         // for each segment, how much of it is known to be on the device; nil unless that is kept
	requeued []atomic.Uint64 // for each segment, the Turn of its last second chance; nil in a region of version 1

	log2         int // of the segment size
	geometry     *format.Geometry
	segmentBytes int64 // that Options.Size allows
	maxReclaims  int64 // how many segments the writers may be reclaiming at once. As many are kept free for their copies

	// These are for a large table; see table_free.go. The table lock guards those that are this process's own.
	smallLen  segmentID
	freed     *freedRing // nil in a region of version 1
	knownFree []segmentID
	recounted time.Time
	keptLive  int64 // the bytes of live kept records, as of then

	// Lower limits, which this process has learnt from a full file system. Each is 0 while there is none.
	lowerCapacity atomic.Int64
	segmentLimit  segmentID // guarded by the table lock
}

func (t *segmentTable) init(env *environment, segments []segment, accounts []account) {
	t.env, t.state, t.segments, t.accounts = env, env.state, segments, accounts
	t.smallLen = segmentID(cmp.Or(env.smallTable, smallTable))
	t.log2 = env.layout.segmentLog2
	t.geometry = format.NewGeometry(t.log2)
	t.segmentBytes = env.layout.segmentBytes(env.opts)
	t.maxReclaims = max(min(t.segmentBytes>>t.log2/64, int64(env.opts.Writers)), spareSegments)
}

func (t *segmentTable) segmentSize() int64          { return 1 << t.log2 }
func (t *segmentTable) start(id segmentID) position { return position(id) << t.log2 }

// locate returns the segment that a position is in, and its offset there.
func (t *segmentTable) locate(pos position) (id segmentID, offset int64) {
	return segmentID(pos >> t.log2), int64(pos) & (t.segmentSize() - 1)
}

// segmentOf returns the segment that a record starts in.
func (t *segmentTable) segmentOf(loc Loc) *segment { return &t.segments[loc.position()>>t.log2] }

// opened returns the number of segments that have ever been opened.
func (t *segmentTable) opened() segmentID { return segmentID(t.state.opened.Load()) }

// inUse yields the segments that are not free, in order.
func (t *segmentTable) inUse(yield func(segmentID, *segment) bool) {
	for id := range t.opened() {
		if g := &t.segments[id]; !g.free() && !yield(id, g) {
			return
		}
	}
}

// kept reports whether a segment's records must never be evicted.
func (t *segmentTable) kept(g *segment) bool { return t.accounts[g.owner].terms.Kept }

// oldest returns the segment that was opened first, of those in use that match.
func (t *segmentTable) oldest(match func(segmentID, *segment) bool) (oldest segmentID, ok bool) {
	for id, g := range t.inUse {
		older := !ok || g.generation() < t.segments[oldest].generation()
		if older && match(id, g) {
			oldest, ok = id, true
		}
	}
	return oldest, ok
}

func (t *segmentTable) ownersWithFiles(yield func(Owner) bool) {
	for owner := range Owner(len(t.accounts)) {
		if t.accounts[owner].hasFile() && !yield(owner) {
			return
		}
	}
}

func (t *segmentTable) ownersWithRecords(yield func(Owner) bool) {
	seen := make([]bool, len(t.accounts))
	for _, g := range t.inUse {
		if !g.hasRecords() || seen[g.owner] {
			continue
		}
		seen[g.owner] = true
		if !yield(g.owner) {
			return
		}
	}
}

// parts yields the segments that a live record lies in, and its bytes in each.
func (t *segmentTable) parts(loc Loc) iter.Seq2[segmentID, int64] {
	return func(yield func(segmentID, int64) bool) {
		id, offset := t.locate(loc.position())
		for left := loc.Footprint(); left > 0; offset = 0 {
			n := min(left, t.segmentSize()-offset)
			next := segmentID(t.segments[id].next.Load()) // first, since the caller may free the segment
			if !yield(id, n) {
				return
			}
			id, left = next, left-n
		}
	}
}

// bytesOutside returns how many bytes of a live record are not in the given segment.
func (t *segmentTable) bytesOutside(loc Loc, of segmentID) (size int64) {
	for id, n := range t.parts(loc) {
		if id != of {
			size += n
		}
	}
	return size
}

// release takes a record's bytes off its segments. It needs no lock of the table's.
func (t *segmentTable) release(loc Loc) {
	for id, n := range t.parts(loc) {
		g := &t.segments[id]
		if n < loc.Footprint() {
			g.incoming.CompareAndSwap(uint64(loc), 0)
			g.outgoing.CompareAndSwap(uint64(loc), 0)
		}
		crash.RecordFreed.Pass()
		t.subtractLive(id, n)
	}
}

// tail returns the segment that owner is appending to.
func (t *segmentTable) tail(owner Owner) (segmentID, bool) {
	tail := t.accounts[owner].tail
	return tail - 1, tail != 0
}

// openSegment makes a free segment owner's tail. The caller has made room.
func (t *segmentTable) openSegment(owner Owner, q queue) segmentID {
	id := t.pickFree(owner)
	t.uncountIfFree(id)
	t.state.opened.Store(uint32(max(t.opened(), id+1)))
	t.state.segmentsInUse++
	g := &t.segments[id]
	g.flags, g.unusedTiers = 0, 0
	if t.freed != nil { // or else a process of the first release could append to it, and would keep neither
		g.flags, g.unusedTiers = counted, format.AllTiers
	}
	g.live.Store(1)
	g.gen.Store(t.state.generation.Add(1))
	g.expiry.Clear()
	if t.synced != nil {
		t.synced[id] = 0
	}
	g.written, g.placed, g.cut = 0, 0, 0
	g.firstRecord, g.padding = 0, 0
	g.incomingEvicted, g.savedAtClose = false, false
	g.owner, g.queue, g.open = owner, q, true
	crash.SegmentOpened.Pass()
	t.accounts[owner].tail = id + 1
	return id
}

// closeSegment ends the appending to a segment, if it is open or parked. That frees it if it has no records.
func (t *segmentTable) closeSegment(id segmentID) {
	g := &t.segments[id]
	if a := &t.accounts[g.owner]; a.parked == id+1 {
		a.parked = 0
	}
	if !g.open {
		return
	}
	g.open = false
	t.accounts[g.owner].tail = 0
	t.unpin(id)
}

// closeEmptySegments frees the segments that only their being open keeps in use.
func (t *segmentTable) closeEmptySegments() {
	for id, g := range t.inUse {
		if !g.hasRecords() {
			t.closeSegment(id)
		}
	}
}

// setAlarm has a segment swept for expired records by the given time.
func (t *segmentTable) setAlarm(g *segment, when Time) {
	g.expiry.Advance(when)
	t.state.expiry.Advance(when)
}

// noteRecord keeps track of the largest kept record, which the owner's quota must always have room to copy.
func (a *account) noteRecord(footprint int64) {
	if a.terms.Kept {
		a.largest = max(a.largest, footprint)
	}
}
