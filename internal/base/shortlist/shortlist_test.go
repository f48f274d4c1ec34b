package shortlist_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/shortlist"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

func TestListGivesTheLowestInOrder(t *testing.T) {
	var l shortlist.List[int]
	for _, keep := range []int{1, 7, 2000} {
		l.Reset(keep)
		for _, n := range testkit.Rand(t).Perm(1000) {
			l.Offer(uint64(n), -n)
		}
		l.Sort()
		for want := range min(keep, 1000) {
			c, ok := l.First(func(c shortlist.Candidate[int]) bool { return int(c.Rank) >= want })
			require.True(t, ok)
			require.Equal(t, -want, c.Item)
		}
		_, ok := l.First(func(c shortlist.Candidate[int]) bool { return int(c.Rank) >= keep })
		require.False(t, ok)
	}
}
