package index

import (
	"errors"
	"fmt"
)

// Check verifies that every slot can be found and is counted. Nothing may be using the tables.
func (p *Pool) Check() error {
	var pages, trailers, slots int64
	for t := range p.tables {
		for first, tab := range t.tablets {
			if err := t.checkTablet(first, tab); err != nil {
				return fmt.Errorf("index: table %d: tablet %#x: %w", t.owner, first, err)
			}
			pages += int64(tab.pages())
			trailers += t.trailers(tab.pages())
			slots += tab.hdr.count.shown()
		}
	}
	if count := p.hdr.pages.Load(); count != pages {
		return fmt.Errorf("index: %d pages are in use, but the count is %d", pages, count)
	}
	if count := p.hdr.trailers.Load(); count != trailers {
		return fmt.Errorf("index: %d trailers are in use, but the count is %d", trailers, count)
	}
	if slots != p.Len() {
		return errors.New("index: the stripes' counts do not add up to the tablets'")
	}
	return nil
}

func (t *Table) checkTablet(first prefix, tab tablet) error {
	var count slotCount
	for i := range tab.buckets() {
		b := t.bucket(tab, i)
		if b.load().changing() || b.load().longestProbe() != t.longestProbeAfterRemoval(tab, i, maxProbe) {
			return fmt.Errorf("bucket %d has control word %#x", i, b.load())
		}
		for _, p := range &b.prints {
			if p == 0 {
				continue
			}
			if t.lookup(t.keptHash(first, p, 0).prefix()) != tab.tabletWord || tab.distance(p, i) > t.bucket(tab, tab.home(p)).load().longestProbe() {
				return fmt.Errorf("hash %#x in bucket %d cannot be found", p, i)
			}
		}
		count += t.countIn(b)
	}
	if count != tab.hdr.count {
		return fmt.Errorf("the slots in use come to %#x, but the count is %#x", count, tab.hdr.count)
	}
	return nil
}
