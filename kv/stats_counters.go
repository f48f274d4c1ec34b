package kv

import (
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/gate"
	"github.com/swapcache/swapcache/internal/region"
)

// statID names one of the counts behind Stats. A read also returns one of the first three as its outcome.
type statID uint8

const (
	statRAMHits statID = iota
	statDiskHits
	statMisses
	statSets
	statDeletes
	statPromotions
	statExpired
	statMemoryFull
	statDiskFull
	statIndexFull
	statLostToFault
	statOverBudget
	statBytesSaved
	statNone // is the reason for removing part of a large object that has ended, and is not counted
)

// statShard is one shard of every count, so that goroutines seldom write to the same cache line. It fills two lines.
type statShard [16]atomic.Int64

// count adds one to a statistic. It leaves out the InPlace kinds, or scraping a cache's metrics would raise its hit
// ratio.
func (k *Kind) count(c statID) {
	if !k.inPlace {
		k.store.hdr.stats[region.Shard()][c].Add(1)
	}
	if c == statLostToFault {
		k.store.faults.Dropped()
	}
}

// leave counts how a call ended, and lets it out of the gate.
func (s *Store) leave(pass gate.Pass, c statID) {
	s.hdr.stats[pass%region.Shards][c].Add(1)
	s.gate.Leave(pass)
}

// leaveWithHit is leave for a hit in RAM. A private store lets the gate count the hit as the call leaves. A shared
// store cannot, because other processes do not see this one's gate.
func (s *Store) leaveWithHit(pass gate.Pass) {
	if s.peers == nil {
		s.gate.LeaveWithHit(pass)
	} else {
		s.leave(pass, statRAMHits)
	}
}

func (s *Store) total(c statID) (sum int64) {
	for i := range s.hdr.stats {
		sum += s.hdr.stats[i][c].Load()
	}
	return sum
}
