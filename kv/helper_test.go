package kv_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/testkit"
	"github.com/swapcache/swapcache/kv"
)

const (
	KiB = testkit.KiB
	MiB = testkit.MiB
)

// open opens a store, with a directory if opts has a Disk, and checks it when the test ends.
func open(t *testing.T, opts kv.Options) *kv.Store {
	t.Helper()
	if opts.Disk > 0 {
		opts.Dir = t.TempDir()
	}
	s, err := kv.Open(opts)
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, s.Check())
		assert.NoError(t, s.Close())
	})
	return s
}

func kind(t *testing.T, s *kv.Store, name string) *kv.Kind {
	t.Helper()
	k, err := s.CreateKind(name, kv.KindOptions{})
	require.NoError(t, err)
	return k
}

// dropped returns the number of live entries that were evicted.
func dropped(s *kv.Store) int64 {
	e := s.Stats().Evictions
	return e.MemoryFull + e.DiskFull + e.IndexFull + e.Fault
}
