package index

import "iter"

// Position is how far a walk over a table has come, in the order of the hashes. It starts at zero.
// Tablets split but never join, so a walk meets each hash once, whatever happens between its steps.
type Position uint64

// End is the Position after the last hash.
const End Position = 1 << 32

// StartOf returns where the tablet of a hash starts.
func (t *Table) StartOf(h Hash) Position {
	return Position(h.prefix()) &^ (End>>t.lookup(h.prefix()).depth() - 1)
}

// visitTablet locks the tablet that starts at pos, calls visit on it, and returns where the next starts.
func (t *Table) visitTablet(pos Position, visit func(*stripe, tablet)) Position {
	t.pool.peers.AbandonIfBroken()
	s, w := t.lock(prefix(pos))
	defer s.Unlock()
	if w == 0 {
		return End
	}
	visit(s, t.tablet(w))
	return pos + End>>w.depth()
}

// Hashes appends a hash for each wanted slot of the tablet at pos, with the bits that a Cursor needs to find it.
// It returns where the next tablet starts.
func (t *Table) Hashes(dst []Hash, pos Position, wanted func(Place) bool) ([]Hash, Position) {
	next := t.visitTablet(pos, func(_ *stripe, tab tablet) {
		for s := range t.slots(tab) {
			if wanted(s.place) {
				dst = append(dst, t.keptHash(prefix(pos), s.print, s.place))
			}
		}
	})
	return dst, next
}

// All yields a locked cursor on every slot. The caller may Remove that slot, and may then meet others twice.
func (t *Table) All(yield func(*Cursor) bool) {
	for pos, more := Position(0), true; more && pos < End; {
		pos = t.visitTablet(pos, func(s *stripe, tab tablet) { more = t.allIn(s, tab, prefix(pos), yield) })
	}
}

// Step is All for one tablet, and returns where to go on. In between, the caller holds no lock.
func (t *Table) Step(pos Position, visit func(*Cursor)) Position {
	return t.visitTablet(pos, func(s *stripe, tab tablet) {
		t.allIn(s, tab, prefix(pos), func(c *Cursor) bool {
			visit(c)
			return true
		})
	})
}

func (t *Table) allIn(s *stripe, tab tablet, first prefix, yield func(*Cursor) bool) bool {
	c := Cursor{stripe: s}
	for i := range tab.buckets() {
		b := t.bucket(tab, i)
		for slot := 0; slot < slotsPerBucket; slot++ {
			if b.prints[slot] == 0 {
				continue
			}
			count := tab.hdr.count
			c.moveTo(t, tab, first, i, slot)
			if !yield(&c) {
				return false
			}
			if tab.hdr.count < count {
				slot-- // another may have been pulled back into it
			}
		}
	}
	return true
}

// Places yields the Place in every slot, without a lock. Nothing may be using the table.
func (t *Table) Places() iter.Seq[Place] {
	return func(yield func(Place) bool) {
		for _, tab := range t.tablets {
			for s := range t.slots(tab) {
				if !yield(s.place) {
					return
				}
			}
		}
	}
}

// Slots yields every Place with the known bits of its hash, nearly in the order of the hashes. For an entry on disk
// the Width says which those are. Nothing may be using the table.
func (t *Table) Slots(yield func(Hash, Place) bool) {
	for first, tab := range t.tablets {
		for s := range t.slots(tab) {
			if !yield(t.keptHash(first, s.print, s.place)|Hash(s.extension)<<extensionShift, s.place) {
				return
			}
		}
	}
}
