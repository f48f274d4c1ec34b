//go:build linux

package faults

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/kv"
)

// damageSummaries flips a bit in the frame or the head of each summary in the first swap file.
func (r *rig) damageSummaries() (n int) {
	r.t.Helper()
	content, err := os.ReadFile(r.path(".swap"))
	require.NoError(r.t, err)
	for off := format.HeaderSize; off+format.FrameSize <= len(content); off += 8 {
		if frame := format.DecodeFrame(content[off:]); frame.IsSummary() {
			content[off+r.rng.IntN(format.FrameSize+int(frame.HeadLen))] ^= 1 << r.rng.IntN(8)
			n++
		}
	}
	require.NoError(r.t, os.WriteFile(r.path(".swap"), content, 0o600))
	return n
}

func TestDamagedSummariesLoseNoEntry(t *testing.T) {
	for name, end := range map[string]func(*rig){"closed": (*rig).close, "killed": (*rig).kill} {
		t.Run(name, func(t *testing.T) {
			const keys, size = 5000, KiB
			r := start(t, kv.Options{Memory: 4 * MiB, Disk: 10 * MiB, BufferedIO: true})
			r.fill(cache, 0, keys, size)
			r.flush()
			end(r)
			require.Greater(t, r.damageSummaries(), 20)
			require.EqualValues(t, keys, r.open().Entries)

			// Every segment is left half live, so that compaction has to find its records.
			for i := 0; i < keys; i += 2 {
				require.NoError(t, r.delete(address{cache, i}))
			}
			r.fill(cache, keys, 2*keys, size)
			r.flush()
			stats := r.store.Stats()
			require.Positive(t, stats.Swap.BytesMoved)
			assert.Zero(t, stats.Evictions.Live())
			assert.Zero(t, r.audit())
		})
	}
}

func TestDamagedSummariesReviveNothing(t *testing.T) {
	const keys, size = 3000, KiB
	r := start(t, kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true})
	r.fill(cache, 0, keys, size)
	r.flush()
	for i := range keys / 3 {
		require.NoError(t, r.delete(address{cache, i}))
	}
	r.fill(cache, keys/3, 2*keys/3, size)
	r.flush()
	r.kill()
	require.Greater(t, r.damageSummaries(), 10)
	require.EqualValues(t, 2*keys/3, r.open().Entries)
	assert.Zero(t, r.audit())
}

func TestOpenAfterAKillReadsLittleOfTheData(t *testing.T) {
	const keys, size = 4000, 16_000
	r := start(t, kv.Options{Memory: 64 * MiB, Disk: 1024 * MiB, BufferedIO: true})
	r.fill(cache, 0, keys, size)
	r.flush()
	r.kill()
	require.EqualValues(t, keys, r.open().Entries)
	read := r.store.Stats().Swap.BytesRead
	t.Log("bytes read:", read)
	assert.Positive(t, read)
	assert.Less(t, read, int64(keys*size/50))
}
