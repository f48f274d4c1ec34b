//go:build linux

package faults

import (
	"flag"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

var (
	kills     = flag.Int("kills", 40, "real processes to kill at random moments")
	schedules = flag.Int("schedules", 30, "random schedules of faults to run")
)

func TestMain(m *testing.M) {
	testkit.Roles{"victim": victimRole, "unprivileged": unprivilegedRole, "few files": fewFilesRole, "small files": smallFilesRole}.Main(m)
}

// resources is what the process holds.
type resources struct{ goroutines, descriptors, fileMappings, mappedMiB int }

func held(t *testing.T) resources {
	t.Helper()
	fds, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	fds = slices.DeleteFunc(fds, func(fd os.DirEntry) bool { // the runtime opens some of its own when it likes
		path, _ := os.Readlink("/proc/self/fd/" + fd.Name())
		return !strings.HasPrefix(path, os.TempDir())
	})
	maps, err := os.ReadFile("/proc/self/maps")
	require.NoError(t, err)
	return resources{runtime.NumGoroutine(), len(fds), strings.Count(string(maps), os.TempDir()+"/Test"), int(mapped.Load() / MiB)}
}

// noLeaks fails a test that ends holding more than it began with. It must come before the test's other cleanups.
func noLeaks(t *testing.T) {
	t.Helper()
	before := held(t)
	t.Cleanup(func() {
		for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(time.Millisecond) {
			now := held(t)
			if now.goroutines <= before.goroutines && now.descriptors <= before.descriptors && now.fileMappings == 0 && now.mappedMiB <= before.mappedMiB {
				return
			} else if time.Now().After(deadline) {
				_ = pprof.Lookup("goroutine").WriteTo(t.Output(), 1)
				require.Failf(t, "a leak", "from %+v to %+v", before, now)
			}
		}
	})
}
