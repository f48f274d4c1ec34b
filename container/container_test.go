package container

import (
	"io/fs"
	"math"
	"testing"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMemory(t *testing.T) {
	gives := func(limit uint64, err error) memlimit.Provider { return func() (uint64, error) { return limit, err } }
	machine := gives(8<<30, nil)
	for _, c := range []struct {
		cgroup memlimit.Provider
		want   int64
	}{
		{gives(1<<30+100, nil), 512 << 20}, {gives(64<<30, nil), 4 << 30}, {gives(0, memlimit.ErrNoLimit), 4 << 30}, {gives(0, memlimit.ErrNoCgroup), 4 << 30},
	} {
		got, err := memory(0.5, c.cgroup, machine)
		require.NoError(t, err)
		assert.Equal(t, c.want, got)
	}
	_, err := memory(0.5, gives(0, fs.ErrPermission), machine)
	require.ErrorIs(t, err, fs.ErrPermission)
	for _, share := range []float64{0, 1, 50, -1, math.NaN()} {
		_, err := Memory(share)
		assert.ErrorContains(t, err, "the share is")
	}
}
