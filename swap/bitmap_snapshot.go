package swap

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"slices"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/engine/livemap"
)

// bitmapSnapshot is a copy of one segment's part of the live bitmap, for a recovery scan to tick its records off against.
type bitmapSnapshot struct {
	raw     []byte
	words   [format.Tiers][]uint32
	left    int64   // bits that are set
	damaged []int64 // offsets in the file of the words that fail their checks
}

// snapshot reads a segment's bits into m, whose memory it reuses.
func (b *liveBitmap) snapshot(m *bitmapSnapshot, id segmentID) error {
	m.left, m.damaged = 0, m.damaged[:0]
	for tier := range format.Tiers {
		m.words[tier] = m.words[tier][:0]
		if b.table.segments[id].unusedTiers&(1<<tier) != 0 {
			continue
		}
		at, size := b.table.geometry.TierAt(id, tier), int(b.table.geometry.TierSize(tier))
		m.raw = slices.Grow(m.raw[:0], size)[:size]
		if err := b.read(m.raw, at); err != nil {
			return err
		}
		for i := 0; i < size; i += format.WordSize {
			word, intact := b.addressOf(id, at+int64(i)).Decode(m.raw[i:])
			if !intact {
				m.damaged = append(m.damaged, at+int64(i))
			}
			m.words[tier] = append(m.words[tier], word)
			m.left += int64(bits.OnesCount32(word))
		}
	}
	return nil
}

// read fills p, with zeros past the end of the file.
func (b *liveBitmap) read(p []byte, at int64) error {
	if cached := b.file.ReadCached(p, at); cached {
		return nil
	}
	n, err := b.file.ReadAt(p, at)
	if err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("read %s: %w", b.path(), err)
	}
	clear(p[n:])
	return nil
}

// tickOff reports whether the record at an offset is marked, and if so clears its bit in the snapshot.
func (m *bitmapSnapshot) tickOff(offset, footprint int64) bool {
	tier, cell := format.Cell(offset, footprint)
	if len(m.words[tier]) == 0 {
		return false
	}
	word, bit := &m.words[tier][cell/format.WordBits], uint32(1)<<(cell%format.WordBits)
	if *word&bit == 0 {
		return false
	}
	*word &^= bit
	m.left--
	return true
}

// clearRest clears the bits that were not ticked off. One that stayed could revive its record after the key had been set again.
func (b *liveBitmap) clearRest(m *bitmapSnapshot, id segmentID) {
	w := b.writer()
	for _, at := range m.damaged {
		w.Clear(livemap.Bits{Address: b.addressOf(id, at), Mask: math.MaxUint32})
	}
	for tier := 0; tier < format.Tiers && m.left > 0; tier++ {
		for i, rest := range m.words[tier] {
			if rest != 0 {
				w.Clear(livemap.Bits{Address: b.addressOf(id, b.table.geometry.TierAt(id, tier)+int64(i)*format.WordSize), Mask: rest})
			}
		}
	}
}

// countMarked returns how many marked records each owner has in those segments.
func (b *liveBitmap) countMarked(ids []segmentID) ([]int64, error) {
	var m bitmapSnapshot
	counts := make([]int64, len(b.table.accounts))
	for _, id := range ids {
		if err := b.snapshot(&m, id); err != nil {
			return nil, err
		}
		counts[b.table.segments[id].owner] += m.left
	}
	return counts, nil
}
