package format

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/clock"
)

// Row is what the bitmap file says of a segment that is not free. A free segment's row is zeros.
type Row struct {
	Generation Generation
	Written    int64 // bytes, from the segment's start
	Cut        int64 // bytes at its start that have been given up
	Synced     int64 // bytes at its start that are known to be on the device. Only a durable store keeps this
	Expiry     clock.Time
	Clock      clock.Reading
	// FirstRecord is the offset of the first record that starts in it, and Padding is the
	// zeros that end its writes. Both are in units of 8 bytes.
	FirstRecord, Padding uint32
	Next                 SegmentID // where its last record goes on, if that runs out of it
	Owner                Owner
	MainQueue            bool    // it is in the main queue of a cache, and not on probation
	UnusedTiers          TierSet // those of the live bitmap that none of its records is in
}

const (
	// RowSize is the size of an encoded Row: eight words, and a checksum.
	RowSize = 9 * 8
	// RowsSize is the size of one copy of a group's rows.
	RowsSize = GroupLen * RowSize

	flagMainQueue    = 1 << 48 // in the word with Next and Owner
	unusedTiersShift = 49      // likewise
	syncedShift      = 40      // in pages, in the word with Cut
)

func rowSum(b []byte, id SegmentID) uint64 { return xxhash.Sum64(b[:RowSize-8]) ^ Mix(uint64(id)) }

// Encode writes a segment's row to the start of b.
func (r Row) Encode(b []byte, id SegmentID) {
	flags := uint64(r.UnusedTiers) << unusedTiersShift
	if r.MainQueue {
		flags |= flagMainQueue
	}
	for i, word := range [...]uint64{
		uint64(r.Generation), uint64(r.Written), uint64(r.Cut) | uint64(r.Synced/Page)<<syncedShift, uint64(r.Expiry), uint64(r.Clock.Time), uint64(r.Clock.Skew),
		uint64(r.FirstRecord) | uint64(r.Padding)<<32, uint64(r.Next) | uint64(r.Owner)<<32 | flags,
	} {
		binary.LittleEndian.PutUint64(b[8*i:], word)
	}
	binary.LittleEndian.PutUint64(b[RowSize-8:], rowSum(b, id))
}

// DecodeRow reads a segment's row from the start of b. It fails for a segment that is free, and for damage.
func (g *Geometry) DecodeRow(b []byte, id SegmentID) (Row, bool) {
	word := func(i int) uint64 { return binary.LittleEndian.Uint64(b[8*i:]) }
	r := Row{
		Generation: Generation(word(0)), Written: int64(word(1)), Cut: int64(word(2) % (1 << syncedShift)),
		Synced: int64(word(2)>>syncedShift) * Page, Expiry: clock.Time(word(3)),
		Clock:       clock.Reading{Time: clock.Time(word(4)), Skew: clock.Time(word(5))},
		FirstRecord: uint32(word(6)), Padding: uint32(word(6) >> 32), Next: SegmentID(word(7)), Owner: Owner(word(7) >> 32),
		MainQueue: word(7)&flagMainQueue != 0, UnusedTiers: TierSet(word(7)>>unusedTiersShift) & AllTiers,
	}
	size := int64(1) << g.log2
	inRange := 0 <= r.Cut && r.Cut <= r.Written && r.Written <= size && r.Synced <= size && r.Cut%Page == 0 && int64(r.FirstRecord)*8 <= size
	return r, word(8) == rowSum(b, id) && r.Generation != 0 && r.Owner < MaxOwners && r.Expiry >= 0 && inRange
}

// ReadRows calls visit for each segment that has a row, in order. One copy of a group's rows may be damaged or unreadable.
func (g *Geometry) ReadRows(file io.ReaderAt, fileSize int64, visit func(SegmentID, Row)) error {
	for first := SegmentID(0); g.GroupAt(first) < fileSize && int64(first) < Positions>>g.log2; first += GroupLen {
		copies, err := g.readGroup(file, first)
		if err != nil {
			return fmt.Errorf("read the table of segments: %w", err)
		}
		for i := range SegmentID(GroupLen) {
			for c := range copies {
				if row, ok := g.DecodeRow(copies[c][i*RowSize:], first+i); ok {
					visit(first+i, row)
					break
				}
			}
		}
	}
	return nil
}

func (g *Geometry) readGroup(file io.ReaderAt, first SegmentID) (*[2][RowsSize]byte, error) {
	copies, failed := new([2][RowsSize]byte), false
	for i, at := range g.RowsAt(first) {
		_, err := file.ReadAt(copies[i][:], at)
		switch {
		case err == nil, errors.Is(err, io.EOF):
		case failed, errors.Is(err, stall.ErrStalled): // a read that has timed out may still be filling its copy
			return nil, err
		default:
			failed = true
		}
	}
	return copies, nil
}
