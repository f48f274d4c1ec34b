// Package crash names the points in the middle of a change where the death of a process leaves the most to repair, so
// that a test can kill or stop a process at exactly one of them.
package crash

// Point is a place in the middle of a change to shared state.
type Point struct {
	Name string
	// Hook runs each time the point is passed. Set it before any store is open.
	Hook func()
}

// Pass runs the hook, if a test has set one. The code calls it when it reaches the point.
func (p *Point) Pass() {
	if p.Hook != nil {
		p.Hook()
	}
}

// Points lists them all.
var Points []*Point

func point(name string) *Point {
	p := &Point{Name: name}
	Points = append(Points, p)
	return p
}

// The points, from the lowest layer up. Each name says what has been done, and what has not been done yet. Tests
// select points by the word before the colon.
var (
	FileClaimed   = point("virtmem: file's header written, space not allocated")
	FileBuilt     = point("virtmem: file built, not ready")
	BitmapFlipped = point("virtmem: superblocks taken in the bitmap, free count not updated")

	BlockPopped = point("blockstack: block popped from the free stack, not tagged")
	BlockEnded  = point("blockstack: block no longer in use, not pushed on the free stack")

	RingOpen = point("blockmgr: superblock half unlinked from its deque")
	Retired  = point("blockmgr: superblock retired, not released")

	SegmentOpened = point("swap: segment opened, not yet the tail of the log")
	Unflushed     = point("swap: records placed, not written")
	RecordCut     = point("swap: record half written")
	RecordSpans   = point("swap: record half in the next segment")
	RecordFreed   = point("swap: record half freed")
	RecordsCopied = point("swap: records copied, index not updated")
	RecordDoubled = point("swap: record and its copy both marked in the live bitmap")
	BufferLent    = point("swap: read buffer lent")
	FileCreated   = point("swap: file created, without its header")

	SegmentMigrated = point("restart: segment copied to the new layout")
	Saving          = point("restart: entries written, not marked in the live bitmap")
	Synced          = point("restart: files synced, not sealed")

	Withdrawn     = point("memalloc: victim superblock withdrawn, not emptied")
	BlockCopied   = point("memalloc: block copied, its owner not told")
	BlocksWritten = point("memalloc: blocks written to disk, index not updated")
	Fenced        = point("memalloc: run fenced, not emptied")
	Sweeping      = point("memalloc: expiry alarm cleared, superblock not swept")

	ArenaCommitting = point("arena: chunks' new ends recorded, not committed")
	ArenaMoving     = point("arena: extent half moved")
	ArenaFreeing    = point("arena: extent half freed")

	SlotChanging  = point("index: slot changed, read sequence still odd")
	SlotInserted  = point("index: slot inserted, longest probe not updated")
	SlotRemoved   = point("index: slot removed, not counted")
	SlotDoubled   = point("index: slot copied nearer its home bucket, original not erased")
	TabletBuilt   = point("index: tablet built, not published")
	HalfPublished = point("index: directory half changed")
	PageMoved     = point("index: page moved, readers not told")

	EntryFilled   = point("kv: block active, not indexed")
	Invalidated   = point("kv: record unmarked, still in the index")
	EntryReplaced = point("kv: entry out of the index, not freed")
	Promoting     = point("kv: copy active, not promoted")
	Referenced    = point("kv: reference held")
	KindBuilt     = point("kv: kind built, not listed")
	Checking      = point("kv: others paused, locks held")
	KindEmptied   = point("kv: kind emptied, not freed")

	ChunksStored = point("object: chunks stored, object not committed")
	ChunksFreed  = point("object: chunks freed, tracker not updated")

	RepairBegun   = point("repair: index repaired, blocks in use not yet marked")
	RepairMarked  = point("repair: blocks in use marked, free stacks not rebuilt")
	RepairRebuilt = point("repair: state rebuilt, dead processes' slots not freed")

	Collecting = point("collect: resident blocks about to be marked")
	Collected  = point("collect: leaks freed, not recorded as done")
)
