package memcache

// counter is something that one server counts. Each count of hits is followed by its misses.
type counter uint8

const (
	getHits counter = iota
	getMisses
	touchHits
	touchMisses
	deleteHits
	deleteMisses
	incrHits
	incrMisses
	decrHits
	decrMisses
	casHits
	casMisses
	casConflicts
	sets
	flushes
	metaDebugs
	itemsStored
	oversized
	starved
	accepted
	rejected
	stalls
	idleKicks
	logins
	failedLogins
	failedHandshakes
	bytesRead
	bytesWritten
	counters
)

var counterNames = [counters]string{
	getHits: "get_hits", getMisses: "get_misses", touchHits: "touch_hits", touchMisses: "touch_misses",
	deleteHits: "delete_hits", deleteMisses: "delete_misses", incrHits: "incr_hits", incrMisses: "incr_misses",
	decrHits: "decr_hits", decrMisses: "decr_misses", casHits: "cas_hits", casMisses: "cas_misses", casConflicts: "cas_badval",
	sets: "cmd_set", flushes: "cmd_flush", metaDebugs: "cmd_meta",
	itemsStored: "total_items", oversized: "store_too_large", starved: "store_no_memory",
	accepted: "total_connections", rejected: "rejected_connections", stalls: "stalled_connections", idleKicks: "idle_kicks",
	logins: "auth_cmds", failedLogins: "auth_errors", failedHandshakes: "ssl_handshake_errors",
	bytesRead: "bytes_read", bytesWritten: "bytes_written",
}

func (s *Server) count(c counter, n int) { s.counts[c].Add(int64(n)) }

// tally counts a hit or a miss.
func (s *Server) tally(hits counter, found bool) {
	if !found {
		hits++
	}
	s.count(hits, 1)
}

// tallyMany counts several hits and misses.
func (s *Server) tallyMany(c counter, hits, misses int) {
	if hits > 0 {
		s.count(c, hits)
	}
	if misses > 0 {
		s.count(c+1, misses)
	}
}
