package swap

import (
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/format"
)

const (
	// MaxHead is the longest head that a record may have.
	MaxHead = format.MaxHead
	// LocBits is how many low bits of a Loc are used.
	LocBits = format.LocationBits

	page = format.Page
)

type (
	segmentID  = format.SegmentID
	position   = format.Position
	generation = format.Generation
)

// Time is when a record expires, in nanoseconds since 1970 by the clock of its Storage.
type Time = clock.Time

// Never is the expiry of a record that has none.
const Never Time = clock.Never

// Record is a block on its way to disk.
type Record struct {
	Data    []byte // the head, then the body
	HeadLen int    // from 1 to MaxHead
	Expiry  Time   // when the RecordIndex will have no more use for it
	Loc     Loc    // set by Write
	Hash    uint64 // for a HeatIndex: what its Holds would return
	Hot     bool   // it is likely to be read, so a full disk need not put it on probation
}

// Footprint returns the room that a record of n bytes takes, which a Loc can say exactly.
func Footprint(n int) int64 { return format.Footprint(n) }

// Loc is where a record is, and how much room it takes.
//
//	bits 0-39   position, in units of 8 bytes
//	bits 40-52  footprint, as a small floating-point number
type Loc uint64

func makeLoc(pos position, footprint int64) Loc {
	return Loc(pos/8) | Loc(format.SizeCodeOf(footprint))<<40
}

func (l Loc) position() position        { return position(l&(1<<40-1)) * 8 }
func (l Loc) sizeCode() format.SizeCode { return format.SizeCode(l >> 40) }

// Footprint returns the room that the record takes.
func (l Loc) Footprint() int64 { return l.sizeCode().Footprint() }

// MaxLen returns a bound on the length of the record's head and stored body together.
func (l Loc) MaxLen() int { return int(l.Footprint()) - format.FrameSize }

// Ticket names one record for good: when its place is reused, the new record has another Ticket.
// So a reader can take a Ticket under a lock, and read the record after unlocking.
type Ticket struct {
	Loc Loc
	gen generation
}

// Ticket returns the Ticket of a live record. Call it under the lock that keeps the record from Free.
func (s *Store) Ticket(loc Loc) Ticket {
	return Ticket{loc, s.table.segmentOf(loc).generation()}
}

// Age returns how many segments have joined a queue since that of a live record did.
func (s *Store) Age(loc Loc) uint64 {
	id, _ := s.table.locate(loc.position())
	joined := s.table.turnOf(id)
	return uint64(s.Turn() - joined)
}

// Mark says that a record is its key's current value, and so is to come back after a restart. Call it under the lock
// that the RecordIndex takes for that record. The change is queued, and is in the live bitmap within milliseconds.
func (s *Store) Mark(loc Loc) { s.bitmap.mark(loc) }

// Unmark undoes Mark. It starts no timer, so the change stays queued until something else has a batch written.
func (s *Store) Unmark(loc Loc) { s.bitmap.unmark(loc) }

// Free unmarks a record and gives up its space. Call it once, under the lock that the RecordIndex takes for that record.
func (s *Store) Free(loc Loc) {
	s.Unmark(loc)
	s.FreeUnmarked(loc)
}

// FreeUnmarked is Free for a record that was never marked, or that has been invalidated through the LiveMap.
func (s *Store) FreeUnmarked(loc Loc) {
	s.bitmap.beginChange()
	s.table.release(loc)
}

// RecordIndex knows which records are still wanted. The Store calls it when it needs space back, on as many
// goroutines as Options.Writers. Whenever a RecordIndex lets go of a record, here or elsewhere, it calls Free,
// or FreeUnmarked if the record was never marked or its unmarking is queued already.
type RecordIndex interface {
	// Holds reports whether the record at loc is wanted, and until when. It is not only a question: it
	// must drop a record that has expired, which is how sweeps work. The hash finds the record again in the calls below.
	Holds(owner Owner, loc Loc, head []byte) (hash uint64, expiry Time, ok bool)
	// Move lets go of a record in favour of its copy, or of the copy if the record has gone meanwhile.
	Move(owner Owner, hash uint64, from, to Loc)
	// Evict lets go of a record, if it is still held.
	Evict(owner Owner, hash uint64, loc Loc)
	// Lose calls match on every record, under its lock, and lets go of those that it accepts as unreadable.
	// With a match that accepts none, it is a walk over the records.
	Lose(owner Owner, match func(Loc) bool)
	// Shed lets go of the records that it has in memory too.
	Shed(owner Owner)
	// Label returns what to keep in the header of an owner's file: up to MaxLabel bytes.
	Label(owner Owner) []byte
}

// eachRecord calls visit on every record of an owner's that the index holds, under that record's lock.
func eachRecord(index RecordIndex, owner Owner, visit func(Loc)) {
	index.Lose(owner, func(loc Loc) bool {
		visit(loc)
		return false // so that none is lost
	})
}
