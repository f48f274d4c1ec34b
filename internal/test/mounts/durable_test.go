//go:build linux && mounts

package mounts

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// Each round of the durable role has keys of its own: the first ones are overwritten, the next deleted, and the rest left.
const (
	roundKeys      = 600
	overwrittenEnd = 10
	deletedEnd     = 20
	durableSize    = 3000
	newSize        = 500
)

func init() { roles["durable"] = durableRole }

func durableOptions(dir, shared string, buffered bool) swapcache.Options {
	opts := dirOptions(dir)
	opts.Durable, opts.Shared, opts.BufferedIO = true, shared, buffered
	return opts
}

// durableRole flushes a round's keys, outdates some of them, swaps out others that it never flushes, and waits to be killed.
func durableRole(args []string) error {
	var first int
	if _, err := fmt.Sscan(args[3], &first); err != nil {
		return err
	}
	c, err := swapcache.Open(durableOptions(args[0], args[1], args[2] == "true"))
	if err != nil {
		return err
	}
	err = errors.Join(setRange(c, first, first+roundKeys, durableSize), c.Flush(), setRange(c, first, first+overwrittenEnd, newSize))
	for i := overwrittenEnd; i < deletedEnd && err == nil; i++ {
		err = c.Delete(testkit.Key(first + i))
	}
	if err := errors.Join(err, setRange(c, 1<<20+first, 1<<20+first+roundKeys, 16*KiB)); err != nil {
		return err
	}
	fmt.Println("written")
	testkit.Listen()
	return nil
}

func TestDurableStoreOutlastsALostVolume(t *testing.T) {
	for _, fsType := range []string{"ext4", "xfs"} {
		t.Run(fsType, func(t *testing.T) {
			v, sharedFile := newVolume(t, fsType, 320*MiB), filepath.Join(t.TempDir(), "shared")
			for round := range 4 { // each starts from what the last has left
				shared, buffered := []string{"", sharedFile}[round%2], round >= 2
				child := testkit.Start(t, "durable", v.path, shared, buffered, round*roundKeys)
				child.Expect("written")
				v.lose()
				child.Kill()
				require.NoError(t, os.RemoveAll(sharedFile))
				v.remount()

				c := openDir(t, durableOptions(v.path, "", buffered))
				assert.Equal(t, swapcache.Killed, c.Stats().Start.After)
				for first := 0; first <= round*roundKeys; first += roundKeys {
					assert.Zero(t, countRange(c, first, first+deletedEnd, durableSize), "stale entries, round %d", round)
					assert.Equal(t, roundKeys-deletedEnd, countRange(c, first+deletedEnd, first+roundKeys, durableSize), "flushed entries, round %d", round)
				}
				require.NoError(t, c.Close())
			}
		})
	}
}
