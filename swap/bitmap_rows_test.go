package swap

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/swapcache/swapcache/internal/engine/format"
)

// Segment 0 still links to segment 1, which has since been opened again for a record that ran out of segment 2.
func TestRecoveryRefusesARecordWhoseEndWasGivenToAnother(t *testing.T) {
	const log2, size, owner = 16, 1 << 16, 2
	table := &segmentTable{log2: log2, state: new(state), segments: make([]segment, 3)}
	table.loadRow(0, format.Row{Generation: 1, Written: size, Next: 1, Owner: owner})
	table.loadRow(1, format.Row{Generation: 4, Written: size, FirstRecord: 2048 / 8, Owner: owner})
	table.loadRow(2, format.Row{Generation: 3, Written: size, Next: 1, Owner: owner})
	overflowing := func(id, by int64) Loc { return makeLoc(position(id<<log2+size-512), 512+by) }

	assert.True(t, table.canHold(owner, overflowing(2, 2048)))
	assert.False(t, table.canHold(owner, overflowing(0, 1024)))
	assert.False(t, table.canHold(owner, overflowing(0, 4096)))
}
