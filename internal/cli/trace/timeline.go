package trace

import (
	"fmt"
	"math"
	"strconv"
	"time"
)

// longest bounds times and TTLs, so that their sum is still a time.Duration.
const longest = 100 * 365 * 24 * time.Hour

// timeline turns a trace's timestamps into the time since its first.
type timeline struct {
	first  float64
	unit   time.Duration // 0 before the first
	latest time.Duration
}

// advance returns the time of the next row. A trace that was merged from several
// machines is slightly out of order, and there the clock waits rather than go back.
func (t *timeline) advance(cell []byte) (time.Duration, error) {
	stamp, err := parseTimestamp(cell)
	if err != nil {
		return 0, err
	}
	if t.unit == 0 {
		t.first, t.unit = stamp, unitOf(stamp)
	}
	since := min(max((stamp-t.first)*float64(t.unit), 0), float64(longest))
	t.latest = max(t.latest, time.Duration(math.Round(since)))
	return t.latest, nil
}

// unitOf returns seconds, unless the timestamp would then be after the year 5000. It is
// then Unix time in milliseconds, as in CacheLib's CDN traces, or in a smaller unit still.
func unitOf(stamp float64) time.Duration {
	unit := time.Second
	for ; stamp >= 1e11 && unit > time.Nanosecond; stamp /= 1000 {
		unit /= 1000
	}
	return unit
}

// parseTimestamp reads a number, or a date and time as seconds since 1970.
func parseTimestamp(cell []byte) (float64, error) {
	if stamp, err := strconv.ParseFloat(string(cell), 64); err == nil && stamp >= 0 && !math.IsInf(stamp, 0) {
		return stamp, nil
	}
	if stamp, err := parseWhole(cell, "time", "seconds"); err == nil {
		return float64(stamp), nil
	}
	for _, format := range []string{time.RFC3339, time.DateTime, "2006-01-02T15:04:05"} {
		if t, err := time.Parse(format, string(cell)); err == nil {
			return float64(t.Unix()) + float64(t.Nanosecond())/1e9, nil
		}
	}
	return 0, fmt.Errorf("the time %.40q is neither a number of seconds nor like %s", cell, time.DateTime)
}
