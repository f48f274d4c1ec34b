package kv_test

import (
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

func TestMain(m *testing.M) {
	testkit.Roles{
		"storm": stormRole, "history": historyRole, "create": createRole, "hold lock": holdLockRole, "hold ref": holdRefRole,
		"read": readRole, "swap": swapRole, "idle": idleRole, "die": dieRole, "many kinds": manyKindsRole,
		"hash order": hashOrderRole, "hoard": hoardRole, "stream": streamRole,
	}.Main(m)
}

// sharedOptions returns those of a store in dir, with a disk if it has a size.
func sharedOptions(dir string, memory, disk int64) kv.Options {
	opts := kv.Options{Memory: memory, Disk: disk, Shared: filepath.Join(dir, "store"), BufferedIO: true}
	if disk > 0 {
		opts.Dir = filepath.Join(dir, "swap")
	}
	return opts
}

// share opens a store, and checks it when the test ends.
func share(t *testing.T, opts kv.Options) *kv.Store {
	t.Helper()
	testkit.Seed(t)
	s, err := kv.Open(quick(opts))
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, s.Check())
		assert.NoError(t, s.Close())
	})
	return s
}

// join is how a child gets the kind called "".
func join(path string) (*kv.Store, *kv.Kind, error) {
	s, err := kv.Open(kv.Options{Shared: path})
	if err != nil {
		return nil, nil, err
	}
	k, err := s.Kind("")
	return s, k, err
}

func number(arg string) int {
	n, err := strconv.Atoi(arg)
	if err != nil {
		panic(err)
	}
	return n
}

// dieAt makes this process kill itself when it passes a crash point for the nth time.
func dieAt(name string, n int) {
	var passes atomic.Int64
	for _, p := range crash.Points {
		if p.Name == name {
			p.Hook = func() {
				if passes.Add(1) >= int64(n) {
					_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
					select {}
				}
			}
		}
	}
}
