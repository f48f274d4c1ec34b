package memcache

import "time"

// exptime is a time as the protocol gives it: zero for never, seconds from now up to 30 days, and Unix time beyond.
type exptime int64

const (
	maxRelative exptime = 30 * 24 * 60 * 60
	maxAbsolute exptime = 1 << 33 // in 2242, which nanoseconds since 1970 can still hold

	// Clients that keep the time in 32 unsigned bits, as the binary protocol does, send -1 as 4294967295. memcached takes
	// the whole upper half of that range as negative, which would refuse every date after 2038. Here only the top
	// sixteenth is: as TTLs, that is down to minus 8 years, and as dates, from 2097 to 2106.
	minWrapped, maxWrapped exptime = 1<<32 - 1<<28, 1<<32 - 1

	// past is the TTL of an item that has expired on arrival.
	past time.Duration = -1
)

// ttl returns the time left, zero for never, or past.
func (e exptime) ttl(now func() time.Time) time.Duration {
	switch {
	case e < 0, minWrapped <= e && e <= maxWrapped:
		return past
	case e <= maxRelative:
		return time.Duration(e) * time.Second
	}
	if left := time.Unix(int64(min(e, maxAbsolute)), 0).Sub(now()); left > 0 {
		return left
	}
	return past
}

// ttlUntil returns the TTL of an entry that was live a moment ago, in whole seconds, or zero if it never expires.
func ttlUntil(expires time.Time) time.Duration {
	if expires.IsZero() {
		return 0
	}
	return max(time.Until(expires).Round(time.Second), time.Second)
}

// ttlSeconds returns a TTL as the meta protocol reports it, with -1 for never.
func ttlSeconds(ttl time.Duration) int64 {
	if ttl == 0 {
		return -1
	}
	return int64(ttl.Round(time.Second) / time.Second)
}
