package livemap

import (
	"cmp"
	"slices"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
)

// change sets and clears bits of one word.
type change struct {
	Address
	set, clear uint32 // never the same bit in both
}

// then adds a later change of the same word.
func (c *change) then(later change) {
	if later.Generation != c.Generation { // the segment has been reused, which clears all its bits
		*c = later
		return
	}
	c.set, c.clear = c.set&^later.clear|later.set, c.clear&^later.set|later.clear
}

// appendChange adds a change to a list, and reports whether that has made it longer.
func appendChange(changes []change, c change) ([]change, bool) {
	// A swap-out or an eviction goes through one word after another, and a compaction through two at a time.
	n := len(changes)
	for i := n - 1; i >= max(n-2, 0); i-- {
		if changes[i].Offset == c.Offset {
			changes[i].then(c)
			return changes, false
		}
	}
	return append(changes, c), true
}

// batch is the changes that are written together.
type batch struct{ changes []change }

// reset empties b. If it has grown past the usual size, it gives that memory back.
func (b *batch) reset(usual int) {
	b.changes = b.changes[:0]
	if cap(b.changes) > 2*usual {
		b.changes = nil
	}
}

// merge leaves one change for each word, in the order of the file.
func (b *batch) merge() {
	slices.SortStableFunc(b.changes, func(x, y change) int { return cmp.Compare(x.Offset, y.Offset) })
	merged := b.changes[:0]
	for _, c := range b.changes {
		if n := len(merged); n > 0 && merged[n-1].Offset == c.Offset {
			merged[n-1].then(c)
		} else {
			merged = append(merged, c)
		}
	}
	b.changes = merged
}

// write applies a merged batch to the file. It can be repeated after an error.
//
// It sets every bit before it clears any. So if the process is killed half way, a record that
// compaction has moved is marked in both places rather than in neither.
func (b *batch) write(pages *pageCache) error {
	if err := b.writeSets(pages); err != nil {
		return err
	}
	return b.writeClears(pages)
}

func (b *batch) writeSets(pages *pageCache) error {
	return b.pass(pages, func(c change) (on, off uint32) { return c.set, 0 })
}

func (b *batch) writeClears(pages *pageCache) error {
	return b.pass(pages, func(c change) (on, off uint32) { return 0, c.clear })
}

// pass changes the words as part says, with one write for each page.
func (b *batch) pass(pages *pageCache, part func(change) (on, off uint32)) error {
	for rest := b.changes; len(rest) > 0; {
		if on, off := part(rest[0]); on|off == 0 {
			rest = rest[1:]
			continue
		}
		start, n := rest[0].Offset, 1
		for n < len(rest) && rest[n].Offset/region.PageSize == start/region.PageSize {
			n++
		}
		span, err := pages.span(start, rest[n-1].Offset+format.WordSize)
		if err != nil {
			return err
		}
		for _, c := range rest[:n] {
			if on, off := part(c); on|off != 0 {
				bits, _ := c.Decode(span[c.Offset-start:])
				c.encode(span[c.Offset-start:], bits&^off|on)
			}
		}
		if _, err := pages.file.WriteAt(span, start); err != nil {
			return err
		}
		rest = rest[n:]
	}
	return nil
}
