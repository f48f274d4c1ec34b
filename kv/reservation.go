package kv

import (
	"fmt"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
)

// reservation is the room that is promised to a kept entry when it is written, so that nothing can force it out later.
// It is room on disk, even while the entry is in RAM, or else room in the heap's Kept area.
type reservation struct{ disk, ram int64 }

func (r reservation) minus(d reservation) reservation {
	return reservation{r.disk - d.disk, r.ram - d.ram}
}

// reservationTotals is the sum of all kinds' reservations.
type reservationTotals struct{ disk, ram atomic.Int64 }

func (k *Kind) reservationFor(size int, area memalloc.Area, r role) reservation {
	switch {
	case r == descriptorRole && k.swaps: // its disk copy is a write of its own
		return reservation{disk: swap.Footprint(size) + region.PageSize}
	case area == memalloc.Resident, r.staysInRAM(): // the heap limits those by itself
		return reservation{}
	case area == memalloc.Kept:
		return reservation{ram: k.store.heap.Cost(k.blockLen(size))}
	}
	return reservation{disk: swap.Footprint(size)}
}

// reservationOf returns the reservation of a kept entry, or none for 0. The entry's stripe must be locked.
func (k *Kind) reservationOf(place index.Place) reservation {
	s := k.store
	if place == 0 {
		return reservation{}
	}
	if loc, ok := s.recordOf(place); ok && (place.OnDisk() || s.heap.AreaOf(place.Ref()) > memalloc.Kept) {
		return reservation{disk: loc.Footprint()} // which is less than was first reserved, if it is compressed
	}
	e := s.entryAt(place.Ref())
	return k.reservationFor(e.len(), s.heap.AreaOf(place.Ref()), e.role())
}

// changingRecord runs change, which gives the entry that c is on a record or takes one away, and keeps its reservation right.
func (k *Kind) changingRecord(c *index.Cursor, change func()) {
	if !k.opts.Kept {
		change()
		return
	}
	before := k.reservationOf(c.Place())
	change()
	k.addReservation(k.reservationOf(c.Place()).minus(before))
}

// addReservation adds r, which may be negative, to the kind's and the store's totals.
func (k *Kind) addReservation(r reservation) {
	if leaks, size := k.store.leaks, max(r.disk, -r.disk, r.ram, -r.ram); leaks != nil && size > leaks.largestReservation.Load() {
		leaks.largestReservation.Store(size)
	}
	k.addToTotals(r)
}

func (k *Kind) addToTotals(r reservation) {
	if r.disk != 0 {
		k.row.onDisk.Add(r.disk)
		k.store.hdr.kept.disk.Add(r.disk)
	}
	if r.ram != 0 {
		k.store.hdr.kept.ram.Add(r.ram)
	}
}

// affords reports whether the limits allow a reservation to grow by r. unrecorded is the part of r that is not in the
// totals yet.
func (k *Kind) affords(r, unrecorded reservation) bool {
	s := k.store
	if r.disk > 0 && (s.hdr.kept.disk.Load()+unrecorded.disk > s.disk.Allowance(0) ||
		k.row.onDisk.Load()+unrecorded.disk > s.disk.Allowance(k.opts.DiskQuota)) {
		return false
	}
	return r.ram <= 0 || s.hdr.kept.ram.Load()+unrecorded.ram <= s.heap.KeptLimit()
}

// keptArea returns the area where a kept entry of the given size can go in place of old, and whether there is room. It
// reserves nothing.
func (k *Kind) keptArea(size int, r role, old index.Place) (memalloc.Area, bool) {
	fits := func(area memalloc.Area) bool {
		more := k.reservationFor(size, area, r).minus(k.reservationOf(old))
		return k.affords(more, more)
	}
	switch {
	case k.inPlace:
		return memalloc.Resident, true
	case r.staysInRAM():
		return memalloc.Kept, fits(memalloc.Kept)
	case k.swaps && fits(memalloc.Probation):
		return memalloc.Probation, true
	}
	return memalloc.Kept, k.opts.DiskQuota == 0 && fits(memalloc.Kept)
}

// exchangeReservation replaces the reservation of old with another. It fails if other writers have taken the room
// since keptArea. It adds first and checks afterwards, so that two writers cannot both take the last of the room.
func (k *Kind) exchangeReservation(old index.Place, now reservation) bool {
	more := now.minus(k.reservationOf(old))
	k.addReservation(more)
	if !k.affords(more, reservation{}) {
		k.addReservation(reservation{}.minus(more))
		return false
	}
	return true
}

// errNoReservation is the ErrFull of a kept kind that is at a limit, as opposed to that of the heap.
var errNoReservation = fmt.Errorf("%w", ErrFull)

func (k *Kind) errFull(size int) error {
	limit, remedy := "the store has no room for more kept entries", "Memory"
	if k.opts.DiskQuota > 0 {
		limit, remedy = "it is at its quota of "+bytesize.Format(k.opts.DiskQuota)+", or the disk is full", "those"
	} else if k.swaps {
		remedy = "Disk"
	}
	return fmt.Errorf("swapcache: kind %.100q: keep %s: %w: %s; delete some, or raise %s", k.name, bytesize.Format(size), errNoReservation, limit, remedy)
}

// sumReservations adds up the reservations of a kind's entries. Nothing may be using the kind.
func (k *Kind) sumReservations() (sum reservation) {
	if k.opts.Kept {
		for place := range k.index.Places() {
			r := k.reservationOf(place)
			sum = reservation{sum.disk + r.disk, sum.ram + r.ram}
		}
	}
	return sum
}
