package main

import (
	"math"
	"slices"
	"testing"
)

// The keys come from an approximation that is usually used for skews under 1, and some workloads need more.
func TestDrawFollowsZipfsLaw(t *testing.T) {
	const keys, popular = 10_000, 100
	for _, skew := range []float64{0.43, 0.9, 1.1, 1.3} {
		sequence, counts := drawShape{keys, skew}.draw(), make([]int, keys)
		for _, key := range sequence {
			counts[key]++
		}
		slices.Sort(counts)
		slices.Reverse(counts)
		var got, popularWeight, totalWeight float64
		for rank, count := range counts {
			weight := math.Pow(float64(rank+1), -skew)
			totalWeight += weight
			if rank < popular {
				popularWeight += weight
				got += float64(count) / float64(len(sequence))
			}
		}
		if want := popularWeight / totalWeight; math.Abs(got-want) > 0.02 {
			t.Errorf("skew %v: the %d most popular keys got %.3f of the draws, want %.3f", skew, popular, got, want)
		}
	}
}
