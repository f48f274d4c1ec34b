package format

import (
	"encoding/binary"
	"math/bits"

	"github.com/swapcache/swapcache/internal/clock"
)

// A summary lists the records that follow it, so that a scan need not read them. It is framed as a record with no
// body, and is told from one by its BodySum. Its head is:
//
//	| lead 2 | flags 2 | entries |
//	entry: | hash of the key 8 | size code 2, with bit 15 set if there is an expiry | expiry 0 or 8 |
//
// It is never more than a short cut: a scan that finds none, or a damaged one, reads the records themselves.
const (
	// MaxSummarized is the most records that one summary lists.
	MaxSummarized = 2048

	summaryMark       = 0x5952414d4d55530a // "\nSUMMARY"; an empty body has another checksum
	summaryHeaderSize = 4
	summaryEntrySize  = 10
	flagPadded        = 1
	flagExpires       = 1 << 15
)

// SizeCode is a footprint as a small floating-point number of 8-byte units.
//
//	bits 0-7   mantissa, with a leading 1 implied unless the exponent is 0
//	bits 8-12  exponent
type SizeCode uint16

// Footprint returns the footprint that c stands for.
func (c SizeCode) Footprint() int64 {
	exponent := max(int64(c>>8)-1, 0)
	return (int64(c) - exponent<<8) << exponent * 8
}

// SizeCodeOf returns the code of a result of Footprint.
func SizeCodeOf(footprint int64) SizeCode {
	units := uint64(footprint / 8)
	exponent := max(bits.Len64(units)-9, 0)
	return SizeCode(uint64(exponent)<<8 + units>>exponent)
}

// Summary describes records that lie one after another, and all start in its segment.
type Summary struct {
	Lead    int64 // from the start of its frame to the first of them
	Padded  bool  // they end a write, so that zeros follow up to the end of the page
	Entries []SummaryEntry
}

// SummaryEntry describes one record.
type SummaryEntry struct {
	Hash   uint64
	Expiry clock.Time
	Size   SizeCode
}

// SummaryEntryLen returns the bytes that a record takes in a summary.
func SummaryEntryLen(expiry clock.Time) int {
	if expiry == clock.Never {
		return summaryEntrySize
	}
	return summaryEntrySize + 8
}

// SummaryFootprint returns the least Lead of a summary whose entries take that many bytes.
func SummaryFootprint(entryBytes int) int64 { return Footprint(summaryHeaderSize + entryBytes) }

// Encode returns a summary's frame, without the HeadSum, and appends its head to dst.
func (s *Summary) Encode(dst []byte) (Frame, []byte) {
	le, flags := binary.LittleEndian, uint16(0)
	if s.Padded {
		flags = flagPadded
	}
	head := le.AppendUint16(le.AppendUint16(dst, uint16(s.Lead)), flags)
	for _, e := range s.Entries {
		head = le.AppendUint64(head, e.Hash)
		if e.Expiry == clock.Never {
			head = le.AppendUint16(head, uint16(e.Size))
		} else {
			head = le.AppendUint64(le.AppendUint16(head, uint16(e.Size)|flagExpires), uint64(e.Expiry))
		}
	}
	return Frame{HeadLen: uint32(len(head) - len(dst)), BodySum: summaryMark}, head
}

// IsSummary reports whether f is a summary's frame, and not a record's.
func (f Frame) IsSummary() bool { return f.BodyLen == 0 && f.BodySum == summaryMark }

// Decode fills s from the head of a summary, reusing its memory, and reports whether that is well formed.
func (s *Summary) Decode(head []byte) bool {
	if len(head) < summaryHeaderSize {
		return false
	}
	le, rest := binary.LittleEndian, head[summaryHeaderSize:]
	*s = Summary{Lead: int64(le.Uint16(head)), Padded: le.Uint16(head[2:])&flagPadded != 0, Entries: s.Entries[:0]}
	for len(rest) >= summaryEntrySize && len(s.Entries) < MaxSummarized {
		word := le.Uint16(rest[8:])
		e := SummaryEntry{Hash: le.Uint64(rest), Expiry: clock.Never, Size: SizeCode(word &^ flagExpires)}
		rest = rest[summaryEntrySize:]
		if word&flagExpires != 0 {
			if len(rest) < 8 {
				return false
			}
			e.Expiry, rest = clock.Time(le.Uint64(rest)), rest[8:]
		}
		if e.Size < SizeCodeOf(MinFootprint) || e.Size >= SizeCodeOf(MaxFootprint) || e.Expiry < 0 {
			return false
		}
		s.Entries = append(s.Entries, e)
	}
	return len(rest) == 0 && s.Lead >= Footprint(len(head)) && s.Lead%8 == 0
}
