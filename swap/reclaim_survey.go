package swap

import (
	"math"
	"time"

	"github.com/swapcache/swapcache/internal/base/shortlist"
)

// A victim is chosen from a survey of the table. A small table is surveyed for every choice. In a large one a survey
// serves for 1/256 as many choices as there are segments, or for a second, so that a choice costs the same on a disk
// of any size. It may then miss the dead space that has appeared since, for the time that 0.4% of the disk takes to write.

const (
	// smallTable is the most segments that are gone through for every choice.
	smallTable = 1024
	surveyLife = time.Second
)

// survey is what one pass has found out about the segments in a scope, apart from other writers' victims.
type survey struct {
	choicesLeft int
	need        Need
	made        time.Time

	// These two carry over from one survey to the next; see canWait.
	overflowing    bool // there has been an eviction since dead space last jumped
	deadAtEviction int64

	live, dead, used int64
	emptiest         shortlist.List[segmentUse] // by dead bytes
	queues           [2]struct {
		used   int64
		oldest shortlist.List[segmentUse] // of those that may be evicted
	}
}

// segmentUse is one use of a segment.
type segmentUse struct {
	id  segmentID
	gen generation
}

// surveys is a process's latest survey of each scope. The table lock guards it.
type surveys map[Owner]*survey

// survey returns a survey for one more choice.
func (s *roomSearch) survey(scope Owner) *survey {
	v := s.surveys[scope]
	if v == nil {
		v = new(survey)
		s.surveys[scope] = v
	}
	if v.choicesLeft <= 0 || v.need != s.need || time.Since(v.made) > surveyLife {
		s.makeSurvey(v, scope)
	}
	v.choicesLeft--
	return v
}

func (s *roomSearch) makeSurvey(v *survey, scope Owner) {
	t, inScope := s.table, 0
	v.need, v.made, v.live, v.dead, v.used = s.need, time.Now(), 0, 0, 0
	keep := max(int(t.opened())/shortlist.Share, 1)
	if t.isSmall() {
		v.emptiest.Reset(int(t.opened()) + 1)
	} else {
		v.emptiest.Reset(2 * keep) // some will turn out not to be worth it
	}
	for q := range v.queues {
		v.queues[q].used = 0
		v.queues[q].oldest.Reset(keep)
	}
	for id, g := range t.inUse {
		if !g.within(scope) {
			continue
		}
		use, dead := segmentUse{id, g.generation()}, g.deadBytes()
		inScope++
		v.live, v.dead, v.used = v.live+g.liveBytes(), v.dead+dead, v.used+g.used()
		if dead >= g.used()/16 && dead > 0 {
			v.emptiest.Offer(math.MaxInt64-uint64(dead), use)
		}
		if s.mayEvict(g) {
			v.queues[g.queue].used += g.used()
			v.queues[g.queue].oldest.Offer(uint64(t.turnOf(id)), use)
		}
	}
	v.emptiest.Sort()
	v.queues[probation].oldest.Sort()
	v.queues[mainQueue].oldest.Sort()
	v.choicesLeft = 1
	if !t.isSmall() {
		v.choicesLeft = inScope / shortlist.Share
	}
}

// stillIn returns a segment that a survey has listed, unless it has since been freed or become a victim.
func (t *segmentTable) stillIn(scope Owner, use segmentUse) (*segment, bool) {
	g := &t.segments[use.id]
	return g, !g.free() && g.generation() == use.gen && g.within(scope)
}

// oldest returns the first segment of a queue that may be evicted.
func (v *survey) oldest(t *segmentTable, scope Owner, q queue) (segmentID, bool) {
	c, ok := v.queues[q].oldest.First(func(c shortlist.Candidate[segmentUse]) bool {
		_, ok := t.stillIn(scope, c.Item)
		return ok && t.turnOf(c.Item.id) == Turn(c.Rank)
	})
	return c.Item.id, ok
}
