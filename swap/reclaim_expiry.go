package swap

import (
	"time"

	"github.com/swapcache/swapcache/internal/clock"
)

// scanTimePerKiB is what a sweep is taken to cost: 400 MB/s, which is a modest SSD, and also about the rate at
// which one core looks up small records.
const scanTimePerKiB = 2500 * time.Nanosecond

// Expire has the RecordIndex look over one segment that is due to hold expired records.
// It returns false if there is none. It needs the eviction lock.
func (s *Store) Expire() bool { return s.writers.first().reclaimer.expire() }

// SweepDue reports whether Sweep may have work to do. It takes no lock.
func (s *Store) SweepDue() bool { return s.env.now.Passed(s.env.state.expiry.Time()) && !s.Stalled() }

// Sweep is Expire, and also estimates the time that it spent on records which had not expired.
func (s *Store) Sweep() (cost time.Duration, ok bool) {
	if !s.SweepDue() {
		return 0, false
	}
	bytesRead := &s.env.state.bytesRead
	read := bytesRead.Load()
	dropped, ok := s.writers.first().reclaimer.sweep()
	// The count includes other callers' reads, so it is capped at what a sweep usually takes.
	scanned := min(bytesRead.Load()-read, s.table.segmentSize())
	return clock.SweepCost(scanned>>10, dropped>>10, scanTimePerKiB), ok
}

func (r *reclaimer) expire() bool {
	_, ok := r.sweep()
	return ok
}

// sweep scans a segment whose alarm has gone off. The RecordIndex drops each expired record as it is asked about it.
// From those that stay, sweep sets the alarm again, for when 1/8 of the segment will have expired or sooner.
// It returns the bytes that went, and false if no segment is due.
func (r *reclaimer) sweep() (dropped int64, ok bool) {
	env, t := r.env, r.table
	if env.watchdog.Stalled() {
		return 0, false
	}
	if t.state.sweeping != 0 && !r.access.alone { // another writer is at it
		return 0, false
	}
	i, due := r.agenda.Next(env.now, &t.state.expiry, int(t.opened()), func(i int) *clock.Alarm { return &t.segments[i].expiry })
	if !due {
		return 0, false
	}
	id, g := segmentID(i), &t.segments[i]
	claimed := r.access.claimOrWait(t, id, claim{tidying: true})
	if !claimed {
		return 0, true
	}
	live := g.liveBytes()
	t.state.sweeping = id + 1
	g.expiry.Clear()
	r.forecast.SetLag(clock.SweepLag(time.Duration(t.roughLiveBytes()>>10) * scanTimePerKiB))
	r.forecast.Reset(env.now())
	var result scanResult
	records := t.upTo(id, g.written)
	r.access.unlocked(func() {
		result = r.scanner.scan(records, func(record scannedRecord) bool {
			r.forecast.Add(record.expiry, record.Loc.Footprint())
			return true
		})
	})
	t.setAlarm(g, r.forecast.When(g.used()/8))
	if result.err != nil { // what it could not read may expire too
		t.setAlarm(g, env.now().Add(time.Minute))
	}
	t.state.sweeping = 0
	r.access.release(t)
	return max(live-g.liveBytes(), 0), true
}
