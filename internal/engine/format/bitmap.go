package format

import (
	"math/bits"

	"github.com/swapcache/swapcache/internal/region"
)

// After its manifest, the bitmap file has a group of pages for every GroupLen segments:
//
//	| rows | tier 0 | tier 1 | ... | rows again |
//
// The rows are the saved table of segments. The tiers are the live bitmap. A tier cuts each segment into equal
// cells and has a bit for each, and is for records of a cell or more, so no two of its records start in one cell.
// Each tier's cells are four times the last's. That way the part of the file in use is under a byte for each record.
const (
	// GroupLen is the number of segments in a group.
	GroupLen = 16
	// Tiers is the number of tiers. The last has cells of 16 KiB.
	Tiers = 5
	// WordSize is the size of a word of the bitmap.
	WordSize = 8
	// WordBits is the number of cells that a word has bits for.
	WordBits = 32

	// MinSegmentLog2 makes the smallest segment 64 KiB.
	MinSegmentLog2 = 16
	// MaxSegmentLog2 makes the largest segment 16 GiB.
	MaxSegmentLog2 = 34
)

// Geometry says where things are in a bitmap file, for one size of segment.
type Geometry struct {
	log2       int
	groupSize  int64
	tierStarts [Tiers]int64 // within a group
}

// NewGeometry returns the Geometry for segments of 2^log2 bytes.
func NewGeometry(log2 int) *Geometry {
	g := &Geometry{log2: log2}
	end := int64(RowsSize)
	for tier := range Tiers {
		g.tierStarts[tier] = end
		end += GroupLen * g.TierSize(tier)
	}
	g.groupSize = region.RoundUp(end+RowsSize, Page)
	return g
}

// TierSet has a bit for each tier.
type TierSet uint8

// AllTiers is the set of them all.
const AllTiers TierSet = 1<<Tiers - 1

// TierOf returns the tier of the records with that footprint.
func TierOf(footprint int64) int {
	return min((bits.Len64(uint64(footprint/MinFootprint))-1)/2, Tiers-1)
}

// Cell returns the tier of a record, and the cell of that tier which it starts in, from its footprint and its offset in its segment.
func Cell(offset, footprint int64) (tier int, cell int64) {
	tier = TierOf(footprint)
	return tier, cellsIn(offset, tier)
}

func cellsIn(size int64, tier int) int64 { return size / MinFootprint >> (2 * tier) }

// TierSize returns the bytes of one segment's words in a tier.
func (g *Geometry) TierSize(tier int) int64 {
	return max(cellsIn(1<<g.log2, tier)/WordBits, 1) * WordSize
}

// TierAt returns the offset of a segment's words in a tier.
func (g *Geometry) TierAt(id SegmentID, tier int) int64 {
	return g.GroupAt(id) + g.tierStarts[tier] + int64(id%GroupLen)*g.TierSize(tier)
}

// GroupAt returns the offset of the group that a segment is in.
func (g *Geometry) GroupAt(id SegmentID) int64 { return HeaderSize + int64(id/GroupLen)*g.groupSize }

// RowsAt returns the offsets of the two copies of the rows of a segment's group.
func (g *Geometry) RowsAt(id SegmentID) [2]int64 {
	return [2]int64{g.GroupAt(id), g.GroupAt(id) + g.groupSize - RowsSize}
}

// FileSize returns the size of a file with room for n segments.
func (g *Geometry) FileSize(n int64) int64 { return HeaderSize + (n+GroupLen-1)/GroupLen*g.groupSize }

// MaxSegments returns a bound on the segments that a file of the given size has rows for.
func (g *Geometry) MaxSegments(fileSize int64) int64 {
	return min(fileSize/g.groupSize+1, Positions>>g.log2/GroupLen) * GroupLen
}
