package scratch

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestListGrowsOnceFromShortToItsLimitAndCanPassIt(t *testing.T) {
	const limit = 2048
	var list []int
	allocated := 0
	for n := range limit {
		before := cap(list)
		list = Append(list, n, limit)
		if cap(list) != before {
			allocated += cap(list)
		}
		if n < short {
			assert.LessOrEqual(t, cap(list), short)
		}
	}
	assert.LessOrEqual(t, allocated, limit+2*short)
	for n := limit; n < 2*limit; n++ {
		list = Append(list, n, limit)
	}
	for n, item := range list {
		assert.Equal(t, n, item)
	}
	assert.Len(t, list, 2*limit)
}
