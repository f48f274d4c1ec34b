//go:build linux

package faults

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/sim/faultfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/swap"
)

func TestLargeObjectsComeBackWholeOrNotAtAll(t *testing.T) {
	for _, c := range []struct {
		name   string
		shared bool
		end    func(*rig)
	}{
		{"after a kill", false, (*rig).kill},
		{"after a kill, with far more disk", false, func(r *rig) { r.kill(); r.opts.Disk <<= 8 }},
		{"after Close and a reboot", false, func(r *rig) { r.close(); r.reboot() }},
		{"after Close, with less disk", false, func(r *rig) { r.close(); r.opts.Disk = 6 * MiB }},
		{"in a shared store, after Close and a reboot", true, func(r *rig) { r.close(); r.reboot() }},
	} {
		t.Run(c.name, func(t *testing.T) {
			noLeaks(t)
			r := newRig(t, kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, BufferedIO: true, Compress: true})
			r.disk = new(faultfs.Disk)
			if c.shared {
				r.opts.Shared = filepath.Join(t.TempDir(), "shared")
			}
			r.open()
			r.populateWithObjects()
			c.end(r)
			r.opts.Compress = false
			assert.Zero(t, r.open().Dropped)
			require.NoError(t, r.store.Check())
			assert.Zero(t, r.audit())
			r.clock.Advance(time.Hour) // the expiries came back too
			assert.Zero(t, r.audit())
			for _, a := range r.addresses() {
				require.NoError(t, r.delete(a))
			}
			await(t, "the chunks to be freed", func() bool { return r.store.Stats().Disk.Live == 0 })
		})
	}
}

// populateWithObjects flushes some large objects of each kind, and then changes most of them.
func (r *rig) populateWithObjects() {
	r.t.Helper()
	const size = 100 * KiB
	require.NoError(r.t, r.stream(address{cache, 10}, 2*MiB, 0))
	for _, kind := range []string{cache, kept, quota} {
		for i := range 5 {
			require.NoError(r.t, r.stream(address{kind, i}, size, time.Duration(i%2)*time.Hour))
		}
		r.flush()
		require.NoError(r.t, errors.Join(r.stream(address{kind, 2}, size, 0), r.set(address{kind, 3}, 10, 0), r.delete(address{kind, 4})))
	}
	r.breakStream(address{cache, 0}, MiB)
}

// flipNear flips a bit in the swap files, at a distance from the one place where they have the text.
func (r *rig) flipNear(text []byte, distance int) {
	r.t.Helper()
	flips := 0
	for name, content := range r.files() {
		at := bytes.Index(content, text)
		if at < 0 || filepath.Ext(name) != ".swap" {
			continue
		}
		f, err := os.OpenFile(filepath.Join(r.opts.Dir, name), os.O_WRONLY, 0)
		require.NoError(r.t, err)
		_, err = f.WriteAt([]byte{content[at+distance] ^ 1}, int64(at+distance))
		require.NoError(r.t, errors.Join(err, f.Close()))
		flips += bytes.Count(content, text)
	}
	require.Equal(r.t, 1, flips)
}

// objectDamage is a flipped bit in one record of a large object.
type objectDamage struct {
	part string
	// text returns bytes of that record, given the object's key and value.
	text     func(key, value []byte) []byte
	distance int
}

// chunkStart is in a chunk that shrinks. Compression leaves the first bytes of that as they are.
func chunkStart(_, value []byte) []byte { return value[96*KiB:][:16] }

func objectKey(key, _ []byte) []byte { return key }

var objectDamages = []objectDamage{
	{"chunk's value", chunkStart, 1000},
	{"chunk's key", chunkStart, -10},
	{"descriptor's key", objectKey, 0},
	{"descriptor's value", objectKey, len(testkit.Key(0)) + 10},
}

func TestDamagedObjectGoesWholeAndLeavesNoSpace(t *testing.T) {
	noLeaks(t)
	rng := testkit.Rand(t)
	for _, d := range objectDamages {
		for _, kind := range []string{cache, kept} {
			for _, when := range []string{"running", "closed", "killed"} {
				t.Run(fmt.Sprintf("%s, %s, %s", d.part, kind, when), func(t *testing.T) {
					d.run(start(t, kv.Options{Memory: 4 * MiB, Disk: 4 * MiB, BufferedIO: true, Compress: rng.IntN(2) == 0}), kind, when)
				})
			}
		}
	}
}

func (d objectDamage) run(r *rig, kind, when string) {
	const size = 200 * KiB
	before, damaged, after := address{kind, 1}, address{kind, 2}, address{kind, 3}
	key := testkit.Key(damaged.key)
	require.NoError(r.t, errors.Join(r.stream(before, size, 0), r.set(address{kind, 0}, 100, 0), r.stream(damaged, size, 0)))
	value := bytes.Clone(r.buf)
	require.NoError(r.t, r.stream(after, size, 0))
	r.flush()
	switch when {
	case "closed":
		r.close()
	case "killed":
		r.kill()
	}
	r.flipNear(d.text(key, value), d.distance)
	if r.store == nil {
		r.open()
	} else if bytes.Equal(d.text(key, value), key) { // a running store has its descriptors in RAM
		require.Zero(r.t, r.audit())
		r.kill()
		r.open()
	}

	k, err := r.kind(kind)
	require.NoError(r.t, err)
	r.buf = r.buf[:0]
	err = r.readStream(k, key)
	require.True(r.t, errors.Is(err, kv.ErrNotFound) || errors.Is(err, swap.ErrChecksum), "the read gave %v", err)
	require.True(r.t, bytes.HasPrefix(value, r.buf), "WRONG ANSWER before the error")
	_, err = k.Stat(key)
	require.ErrorIs(r.t, err, kv.ErrNotFound)
	stats := r.store.Stats()
	require.EqualValues(r.t, 3, stats.Entries)
	require.Positive(r.t, stats.Evictions.Fault+stats.Start.Dropped, "the loss is counted")
	require.Equal(r.t, 1, r.audit(), "the others are whole")

	require.NoError(r.t, errors.Join(r.delete(before), r.delete(after), r.delete(address{kind, 0})))
	await(r.t, "the chunks to be freed", func() bool { return r.store.Stats().Disk.Live == 0 })
	r.kill()
	require.Zero(r.t, r.open().Entries)
	require.Zero(r.t, r.store.Stats().Disk.Live)
}
