//go:build linux

package faults

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/kv"
)

const storedV2 = "../../../testdata/v2"

// laterHistory makes the writes that the stores of version 2 have had after history. It must never change.
func (r *rig) laterHistory() {
	r.t.Helper()
	r.fill(cache, 100, 120, 2000) // which get a summary
	require.NoError(r.t, r.stream(address{cache, 200}, 70*KiB, time.Hour))
	require.NoError(r.t, r.stream(address{kept, 200}, 65*KiB, 0))
}

func (r *rig) expectLaterHistory() {
	r.t.Helper()
	assert.Zero(r.t, r.audit())
	r.clock.Advance(time.Hour)
	assert.Zero(r.t, r.audit())
	require.NoError(r.t, r.stream(address{kept, 200}, 66*KiB, 0))
	assert.Zero(r.t, r.audit())
}

func TestVersion2DirectoriesOpenWhole(t *testing.T) {
	const entries = 88
	for name, want := range map[string]kv.StartStats{
		"closed":  {After: kv.Closed, Entries: entries},
		"killed":  {After: kv.Killed, Entries: entries, Scanned: true},
		"durable": {After: kv.Killed, Entries: entries, Scanned: true},
	} {
		t.Run(name, func(t *testing.T) {
			opts := storedOptions
			opts.Compress, opts.Durable = true, name == "durable"
			r := start(t, opts)
			r.history()
			r.laterHistory()
			r.flush()
			require.Greater(t, r.store.Stats().Swap.CompressionRatio, 1.0)
			if want.After == kv.Closed {
				r.close()
			} else {
				r.kill()
			}
			r.useStoredDirectory(filepath.Join(storedV2, name))
			if opts.Durable {
				r.reboot()
			}
			got := r.open()
			want.Took = got.Took
			assert.Equal(t, want, got)
			r.expectLaterHistory()
		})
	}
}

func TestVersion2SharedFileOpensWhole(t *testing.T) {
	r := newRig(t, kv.Options{Memory: 4 * MiB, Shared: filepath.Join(t.TempDir(), "shared")})
	r.opts.Dir = ""
	r.open()
	r.fill(cache, 0, 60, 40)
	r.fill(kept, 0, 10, 300)
	r.laterHistory()
	storedCounter(t, r.store).Add(42)
	r.close()
	r.useStoredSharedFile(filepath.Join(storedV2, "shared.gz"))
	r.open()
	assert.InDelta(t, 42, storedCounter(t, r.store).Value(), 0)
	r.expectLaterHistory()
}
