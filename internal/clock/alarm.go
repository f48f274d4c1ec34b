package clock

import (
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/shortlist"
)

// Alarm is the time at which something is next due. It lies in a region, and any goroutine may bring it forward. It
// is stored as the distance before Never, so that the zero value means Never.
type Alarm struct{ beforeNever atomic.Int64 }

// Time returns when the alarm goes off.
func (a *Alarm) Time() Time { return Never - Time(a.beforeNever.Load()) }

// Advance makes the alarm go off at t, unless it is set earlier.
func (a *Alarm) Advance(t Time) {
	for {
		old := a.beforeNever.Load()
		if old >= int64(Never-t) || a.beforeNever.CompareAndSwap(old, int64(Never-t)) {
			return
		}
	}
}

// Clear sets the alarm to Never.
func (a *Alarm) Clear() { a.beforeNever.Store(0) }

// Agenda finds the alarms that have gone off, among many. It remembers those that one search has found, so
// that each costs the same however many there are. It is for one goroutine, though several may use the same alarms.
type Agenda struct{ due shortlist.List[int] }

// Next returns the index of one of n alarms that has gone off, the earliest first. It passes over those that are nil.
// The caller keeps summary no later than any of them, so that Next usually need not look at the others.
// When it finds that none has gone off, it brings summary up to date.
func (a *Agenda) Next(c Clock, summary *Alarm, n int, alarm func(int) *Alarm) (int, bool) {
	if !c.Passed(summary.Time()) {
		return 0, false
	}
	isDue := func(candidate shortlist.Candidate[int]) bool {
		found := alarm(candidate.Item)
		return found != nil && c.Passed(found.Time())
	}
	if first, ok := a.due.First(isDue); ok {
		return first.Item, true
	}
	soonest := a.search(n, alarm)
	if !c.Passed(soonest) {
		summary.beforeNever.Store(int64(Never - soonest))
		summary.Advance(a.search(n, alarm)) // an alarm that was set during the search has left the summary as it was
	}
	first, ok := a.due.First(isDue)
	return first.Item, ok
}

// search lists the earliest alarms, and returns the time of the first.
func (a *Agenda) search(n int, alarm func(int) *Alarm) Time {
	a.due.Reset(n/shortlist.Share + 1)
	for i := range n {
		if found := alarm(i); found != nil && found.Time() != Never {
			a.due.Offer(uint64(max(found.Time(), 0)), i)
		}
	}
	a.due.Sort()
	if len(a.due.Candidates) == 0 {
		return Never
	}
	return Time(a.due.Candidates[0].Rank)
}

// Forecast is a histogram of when the entries that survive a sweep will expire. It decides when to sweep them again.
type Forecast struct {
	now Time
	lag time.Duration
	// bands are the histogram's buckets, on a logarithmic scale of the time left: four for each doubling.
	bands [64 * 4]struct {
		bytes            int64
		earliest, latest Time
	}
}

// Reset empties the forecast. It keeps the lag.
func (f *Forecast) Reset(now Time) { *f = Forecast{now: now, lag: f.lag} }

// SetLag says how soon another sweep may come for the sake of a few entries. With zero, it never does.
func (f *Forecast) SetLag(lag time.Duration) { f.lag = lag }

// Add notes that size bytes expire at t.
func (f *Forecast) Add(t Time, size int64) {
	if t == Never {
		return
	}
	left := uint64(max(t-f.now, 4))
	shift := bits.Len64(left) - 3
	band := &f.bands[shift*4+int(left>>shift&3)]
	if band.bytes == 0 || t < band.earliest {
		band.earliest = t
	}
	band.bytes += size
	band.latest = max(band.latest, t)
}

// When returns the time for the next sweep: when size bytes will have expired, or
// when the first entry will have and the lag is over, whichever is sooner.
func (f *Forecast) When(size int64) Time {
	when := f.whenExpired(size)
	if f.lag == 0 {
		return when
	}
	return min(when, max(f.whenExpired(1), f.now.Add(f.lag)))
}

// whenExpired estimates when size bytes will have expired. If fewer than that ever expire, it returns when the last
// of them does. The estimate errs early: a sweep that comes too soon makes a new forecast, whose bands are narrower.
func (f *Forecast) whenExpired(size int64) Time {
	when := Never
	for i := range f.bands {
		band := &f.bands[i]
		if band.bytes == 0 {
			continue
		}
		size -= band.bytes
		if size <= 0 {
			return band.earliest
		}
		when = band.latest
	}
	return when
}
