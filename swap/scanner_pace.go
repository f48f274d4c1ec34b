package swap

import (
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

// readPace decides how far a scan reads ahead. Where there are summaries or large records, it needs only a little at
// the start of each. Among small records it needs everything, and large reads are the cheapest way to get that.
type readPace struct {
	summaryLen  int64 // of the last summary, which the next is likely to resemble
	smallBytes  int64 // of the small records in a row that have just been met
	byPageUntil int64 // after an error it reads a page at a time up to this offset, so that a bad sector costs only its page
}

// leastRead is enough for the frame and the head of most records.
const leastRead = 512

// smallRecord is the largest that a scan reads ahead for. Larger ones lack a summary only
// if their write was short, and a read ahead would run on into records that have one.
const smallRecord = 8 << 10

// restart is for the start of a stretch.
func (p *readPace) restart() { p.smallBytes, p.byPageUntil = 0, 0 }

// ahead returns the offset to read up to, for the frame at off. It goes beyond limit only as far as the frame does.
func (p *readPace) ahead(off, limit int64) int64 {
	ahead := off + max(p.summaryLen+p.summaryLen/8, leastRead) + 8*p.smallBytes
	if p.byPage(off) {
		ahead = region.RoundUp(off+format.FrameSize, page)
	}
	return max(min(ahead, limit), off+format.FrameSize)
}

func (p *readPace) metSummary(frame format.Frame) { p.summaryLen, p.smallBytes = frame.Footprint(), 0 }

func (p *readPace) metRecord(frame format.Frame) {
	p.smallBytes += frame.Footprint()
	if frame.Footprint() > smallRecord {
		p.smallBytes = 0
	}
}

// metNothing is for an offset where no record starts. Padding ends with its page, but the gap that a failed write leaves does not.
func (p *readPace) metNothing(off int64) {
	if off%page == 0 {
		p.smallBytes += page
	}
}

func (p *readPace) failed(off int64, readLen int) { p.byPageUntil = off + int64(readLen) }
func (p *readPace) byPage(off int64) bool         { return off < p.byPageUntil }
