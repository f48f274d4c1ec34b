// Package shortlist keeps the first few of many candidates, so that one pass over a table serves many choices.
// If a table of n rows is gone through once for every n/256 choices, each choice costs the same however large it is.
package shortlist

import (
	"cmp"
	"slices"
)

// Share is the inverse of the part of a table that a List should keep.
const Share = 256

// Candidate is an item with its rank. The lowest rank comes first.
type Candidate[T any] struct {
	Rank uint64
	Item T
}

// List is the candidates of lowest rank. Call Reset, Offer for each row, and then Sort.
type List[T any] struct {
	Candidates []Candidate[T]
	keep       int
	cutoff     uint64 // a candidate of this rank or more is known not to be among the first
}

// Reset empties l, and says how many to keep: 1 or more.
func (l *List[T]) Reset(keep int) {
	l.Candidates, l.keep, l.cutoff = l.Candidates[:0], keep, 1<<64-1
}

// Offer adds a candidate, unless enough better ones have been seen.
func (l *List[T]) Offer(rank uint64, item T) {
	if rank < l.cutoff {
		l.add(Candidate[T]{rank, item})
	}
}

func (l *List[T]) add(c Candidate[T]) {
	l.Candidates = append(l.Candidates, c)
	if len(l.Candidates) == 2*l.keep {
		l.Sort()
		l.cutoff = l.Candidates[l.keep-1].Rank
	}
}

// Sort leaves the first candidates, in order.
func (l *List[T]) Sort() {
	slices.SortFunc(l.Candidates, func(a, b Candidate[T]) int { return cmp.Compare(a.Rank, b.Rank) })
	l.Candidates = l.Candidates[:min(len(l.Candidates), l.keep)]
}

// First returns the first candidate that is still valid, and forgets those before it.
func (l *List[T]) First(valid func(Candidate[T]) bool) (Candidate[T], bool) {
	i := slices.IndexFunc(l.Candidates, valid)
	if i < 0 {
		l.Candidates = l.Candidates[:0]
		return Candidate[T]{}, false
	}
	l.Candidates = slices.Delete(l.Candidates, 0, i)
	return l.Candidates[0], true
}
