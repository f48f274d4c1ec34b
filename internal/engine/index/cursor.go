package index

import (
	"math/bits"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
)

// Cursor steps through the slots that have one hash, and changes them, with their stripe locked.
type Cursor struct {
	table        *Table
	stripe       *stripe
	tab          tablet
	hash         Hash
	print        fingerprint // of hash
	home         *bucket
	longestProbe uint32

	at       *bucket
	distance uint32 // of at from home
	matches  uint32 // slots of at not yet visited
	slot     int
}

// Lock locks the stripe of h, and puts c before the first slot with that hash. The caller must Unlock it. In a table
// that has been freed, c finds no slot and the tablet is Full. In a shared store the wait can abandon the caller.
func (c *Cursor) Lock(t *Table, h Hash) {
	// Find the home bucket first, so that it is on its way from memory while the lock is. The epoch shows if it has moved.
	epoch, f := t.row.epoch.Load(), t.fingerprint(h)
	tab := t.tablet(t.lookup(h.prefix()))
	home := t.peekBucket(tab, tab.home(f))
	region.Prefetch(home)
	c.stripe = t.stripe(tab.tabletWord, h.prefix())
	c.stripe.LockOrAbandon(t.pool.peers)
	c.stripe.inHand = tabletName{h.prefix(), t.owner}
	if t.row.epoch.Load() != epoch || !t.Alive() {
		c.stripe.Unlock()
		c.lockAgain(t, h)
		return
	}
	c.table, c.hash, c.print, c.tab, c.home = t, h, f, tab, home
	c.Rewind()
}

// lockAgain is Lock for a table that is being changed.
func (c *Cursor) lockAgain(t *Table, h Hash) {
	var w tabletWord
	c.stripe, w = t.lock(h.prefix())
	if w != 0 {
		c.start(t, t.tablet(w), h)
		return
	}
	c.table, c.hash, c.print = t, h, t.fingerprint(h)
	c.tab, c.home = tablet{hdr: &freedTablet.tabletHeader}, &freedTablet.bucket
	c.Rewind()
}

// freedTablet is what a Cursor looks at when its table has been freed: an empty bucket, in a tablet with no pages.
var freedTablet struct {
	tabletHeader
	bucket
}

// Unlock unlocks the stripe. The cursor is then of no use until the next Lock.
func (c *Cursor) Unlock() { c.stripe.Unlock() }

func (c *Cursor) start(t *Table, tab tablet, h Hash) {
	c.table, c.hash, c.print = t, h, t.fingerprint(h)
	c.tab, c.home = tab, t.bucket(tab, tab.home(c.print))
	c.Rewind()
}

// Rewind goes back to before the first slot.
func (c *Cursor) Rewind() {
	c.longestProbe = c.home.load().longestProbe()
	c.at, c.distance = c.home, 0
	c.matches = c.home.match(c.print)
}

// Next moves to the next slot with c's hash.
func (c *Cursor) Next() (Place, bool) {
	for {
		for c.matches != 0 {
			c.slot = bits.TrailingZeros32(c.matches)
			c.matches &= c.matches - 1
			if place := c.at.places[c.slot]; place.has(c.hash) {
				return c.table.plain(place), true
			}
		}
		if c.distance >= c.longestProbe {
			return 0, false
		}
		c.distance++
		c.at = c.table.bucket(c.tab, c.bucketNumber())
		c.matches = c.at.match(c.print)
	}
}

// bucketNumber returns the number of the bucket that c is in.
func (c *Cursor) bucketNumber() uint32 { return c.tab.after(c.tab.home(c.print), c.distance) }

// Place returns the Place in the slot that c is on.
func (c *Cursor) Place() Place { return c.table.plain(c.at.places[c.slot]) }

// SetHeat changes the heat of the slot that c is on. The location stays the same, so the sequence need not change.
func (c *Cursor) SetHeat(heat memalloc.Heat) {
	c.at.places[c.slot] = c.at.places[c.slot].WithHeat(heat)
}

// Warm raises the heat of the slot that c is on.
func (c *Cursor) Warm() { c.SetHeat(c.Place().Heat() + 1) }

// Begin starts a seqlock write. Until Commit, lock-free reads of the slot that c is on fail, so the caller may change
// its block.
func (c *Cursor) Begin() { c.home.beginWrite() }

// Commit stores a new Place in the slot that c is on, and ends the write that Begin started.
// If the Place is on disk, c must have been locked with the whole of its hash.
func (c *Cursor) Commit(place Place) {
	if place.OnDisk() {
		place = c.table.extend(c.tab, c.bucketNumber(), c.slot, place, c.table.extensionOf(c.hash))
	}
	c.at.places[c.slot] = place.tagged(c.hash)
	crash.SlotChanging.Pass()
	c.table.endWrite(c.home, c.longestProbe)
}

// Set replaces the Place in the slot that c is on. The old block or record may be freed as soon as Set returns.
func (c *Cursor) Set(place Place) {
	c.Begin()
	c.Commit(place)
}

// Insert adds a slot with c's hash. The tablet must not be Full. It leaves c on no slot.
func (c *Cursor) Insert(place Place) {
	c.home.beginWrite()
	count := c.table.countOf(place.tagged(c.hash))
	var distance uint32
	if empty := c.home.match(0); empty != 0 && !place.OnDisk() { // as fillSlot would, without finding the bucket again
		c.home.fill(bits.TrailingZeros32(empty), c.print, place.tagged(c.hash))
		c.tab.hdr.count += count
	} else {
		distance = c.table.fillSlot(c.tab, c.table.newSlot(c.hash, place))
	}
	crash.SlotInserted.Pass()
	c.table.endWrite(c.home, max(c.longestProbe, distance))
	c.stripe.count.Add(count.shown())
}

// Remove empties the slot that c is on, and rewinds c.
func (c *Cursor) Remove() {
	t, tab, p, hole := c.table, c.tab, c.print, c.bucketNumber()
	wasFull, count := c.at.match(0) == 0, t.countOf(c.at.places[c.slot])
	c.home.beginWrite()
	c.at.prints[c.slot] = 0
	crash.SlotRemoved.Pass()
	if c.distance > 0 && c.distance == c.longestProbe {
		c.longestProbe = t.longestProbeAfterRemoval(tab, tab.home(p), c.distance)
	}
	t.endWrite(c.home, c.longestProbe)
	tab.hdr.count -= count
	if tab.hdr.count.all() < tab.pages()*emptyLoad && tab.pages() > 1 && !t.pool.hdr.sparse.Load() {
		t.pool.hdr.sparse.Store(true)
	}
	c.stripe.count.Add(-count.shown())
	if wasFull {
		t.pullBack(tab, hole, c.slot)
	}
	c.Rewind()
}

// pullBack is backward-shift deletion. It fills an emptied slot with one that was pushed past it, then fills the hole
// which that leaves, and so on. Without it, slots would drift ever further from home as keys come and go.
func (t *Table) pullBack(tab tablet, hole uint32, holeSlot int) {
	for gap, full := uint32(1), true; full; gap++ {
		i := tab.after(hole, gap)
		b := t.bucket(tab, i)
		for slot, p := range &b.prints {
			if p == 0 {
				full = false
				continue
			}
			if home := tab.home(p); home == i || tab.after(i, tab.buckets()-home) < gap {
				continue
			}
			full = b.match(0) == 0
			home, to := t.bucket(tab, tab.home(p)), t.bucket(tab, hole)
			place := b.places[slot]
			home.beginWrite()
			if t.trailer {
				t.extend(tab, hole, holeSlot, place, t.extension(tab, i, slot, place))
			}
			to.places[holeSlot] = place
			to.prints[holeSlot] = p
			crash.SlotDoubled.Pass()
			b.prints[slot] = 0
			t.endWrite(home, t.longestProbeAfterRemoval(tab, tab.home(p), tab.distance(p, i)))
			hole, holeSlot, gap = i, slot, 0
			break
		}
	}
}

// longestProbeAfterRemoval works out a home bucket's longest probe, given that a slot at the distance emptied has gone.
func (t *Table) longestProbeAfterRemoval(tab tablet, home, emptied uint32) uint32 {
	longestProbe := t.bucket(tab, home).load().longestProbe()
	if emptied < longestProbe {
		return longestProbe
	}
	for ; longestProbe > 0; longestProbe-- {
		for _, p := range &t.bucket(tab, tab.after(home, longestProbe)).prints {
			if p != 0 && tab.home(p) == home {
				return longestProbe
			}
		}
	}
	return 0
}

// moveTo puts c on a slot of a tablet whose stripe is locked, given any prefix of that tablet.
func (c *Cursor) moveTo(t *Table, tab tablet, within prefix, i uint32, slot int) {
	b := t.bucket(tab, i)
	c.start(t, tab, t.keptHash(within, b.prints[slot], b.places[slot]))
	c.at, c.slot, c.distance, c.matches = b, slot, tab.distance(b.prints[slot], i), 0
}

// Has reports whether c's hash is h, as far as a slot can tell.
func (c *Cursor) Has(h Hash) bool {
	return c.table.lookup(h.prefix()) == c.tab.tabletWord && c.table.fingerprint(h) == c.print && uint8(c.hash) == uint8(h)
}

// MoveToWorst samples the slots from c's home bucket on, whatever their hashes, and moves c to the one that scores
// highest, so that the caller can Remove it. The tablet must not be empty.
func (c *Cursor) MoveToWorst(score func(Place) float64) {
	const sample = 16 // a larger sample finds a better victim, but holds the stripe for longer
	var highest float64
	for i, seen := c.tab.home(c.print), 0; seen < sample; i = c.tab.after(i, 1) {
		b := c.table.bucket(c.tab, i)
		for slot, p := range &b.prints {
			if p == 0 {
				continue
			}
			if s := score(c.table.plain(b.places[slot])); seen == 0 || s > highest {
				c.moveTo(c.table, c.tab, c.hash.prefix(), i, slot)
				highest = s
			}
			seen++
		}
	}
}

// Hash returns c's hash. If c did not come to its slot by one, that has only the bits which it takes to find the slot again.
func (c *Cursor) Hash() Hash { return c.hash }

// Fingerprint returns 32 bits of c's hash, which are the same however c came to its slot.
func (c *Cursor) Fingerprint() uint32 { return uint32(c.print) }

// Warm raises the heat of a Place that Peek returned, if a slot still holds it. Heat is only advice, so Warm gives up
// rather than wait for the stripe or for a repair. It is called outside RunWithRetry.
func (t *Table) Warm(h Hash, place Place) {
	shard, ok := t.pool.peers.Enter()
	if !ok {
		return
	}
	c := Cursor{stripe: t.stripe(t.lookup(h.prefix()), h.prefix())}
	if c.stripe.TryLock() {
		if w, ok := t.covers(c.stripe, h.prefix()); ok && w != 0 {
			c.start(t, t.tablet(w), h)
			for found, ok := c.Next(); ok; found, ok = c.Next() {
				if found == place {
					c.Warm()
					break
				}
			}
		}
		c.Unlock()
	}
	shard.Leave()
}

// Prefetch starts loading what the removal of a slot touches: its lock, and the first few buckets from its home.
func (t *Table) Prefetch(h Hash) {
	tab := t.tablet(t.lookup(h.prefix()))
	i := tab.home(t.fingerprint(h))
	region.Prefetch(t.stripe(tab.tabletWord, h.prefix()))
	page := t.peekPage(tab, i)
	t.mem.Prefetch(page+region.Offset(i%bucketsPerPage)*region.LineSize, 3*region.LineSize)
	if t.trailer {
		t.mem.Prefetch(page+region.PageSize+region.Offset(i%bucketsPerPage)*8, 8)
	}
}
