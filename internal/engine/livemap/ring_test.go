package livemap

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestCrowdOfSuspensionsKeepsNoNewRecordFromBeingMarked(t *testing.T) {
	r := ring{ringState: new(ringState), entries: make([]RingEntry, 1024)}
	bit := func(i int64) Bits { return Bits{Address: Address{Offset: 8 * i, Generation: 1}, Mask: 1} }
	const suspended = 5000 // far more than the lists have room for
	for i := range int64(suspended) {
		r.suspend(bit(i))
	}
	for i := range int64(suspended) {
		r.add(RingEntry{bits: bit(i), op: opSetAgain})
	}
	assert.Zero(t, r.tail.Load(), "no suspended record is marked")

	assert.Equal(t, added, r.add(RingEntry{bits: bit(suspended), op: opSet}))
	assert.EqualValues(t, 1, r.tail.Load())
}
