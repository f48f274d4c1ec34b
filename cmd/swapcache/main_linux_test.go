package main

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/metrics"
)

// running returns an open store's cache, and its file.
func running(t *testing.T) (*swapcache.Cache, string) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "store")
	cache, err := swapcache.Open(swapcache.Options{Memory: 4 << 20, Shared: file, Dir: t.TempDir(), Disk: 32 << 20})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, cache.Close()) })
	require.NoError(t, cache.Set([]byte("-greeting"), []byte("hello")))
	for i := range 2000 {
		require.NoError(t, cache.Set(testkit.Key(i), testkit.Value(i, 4000)))
	}
	return cache, file
}

func runs(t *testing.T, code int, args ...string) string {
	t.Helper()
	var out strings.Builder
	require.Equal(t, code, run(t.Context(), args, &out, &out), out.String())
	return out.String()
}

func decode[T any](t *testing.T, args ...string) (v T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(runs(t, 0, append(args, "-json")...)), &v))
	return v
}

func TestStatAndTop(t *testing.T) {
	_, file := running(t)
	assert.Contains(t, runs(t, 0, "stat", file), "2,001 sets")
	s := decode[snapshot](t, "stat", file)
	assert.EqualValues(t, 2001, s.Entries)
	require.Len(t, s.Processes, 1, "it leaves itself out")
	assert.Equal(t, os.Getpid(), s.Processes[0].PID)

	out := runs(t, 0, "top", "-n", "2", "-interval", "1ms", file)
	assert.Equal(t, 2, strings.Count(out, "1 attached"))
	assert.Regexp(t, `4,096 B █+`, out)
	assert.NotContains(t, out, "\x1b")
	assert.NotEmpty(t, decode[frame](t, "top", file, "-n=1", "-interval=1ms").SizeClasses)

	later := s
	later.Time, later.Sets = s.Time.Add(2*time.Second), s.Sets+100
	assert.Equal(t, rates{Sets: 50}, newFrame(s, later).PerSecond)
}

func TestKindsAndGet(t *testing.T) {
	cache, file := running(t)
	k, err := cache.Store().CreateKind("\x1b[2J", kv.KindOptions{Kept: true, DiskQuota: 2 << 20})
	require.NoError(t, err)
	require.NoError(t, k.Set([]byte{0xff}, []byte("other")))
	assert.Regexp(t, `"\\x1b\[2J" +kept +1 +8.0 KiB +2.0 MiB`, runs(t, 0, "kinds", file))
	assert.EqualValues(t, 2001, decode[[]kv.KindInfo](t, "kinds", file)[1].Entries)

	assert.Equal(t, "hello", runs(t, 0, "get", file, "--", "-greeting"))
	assert.Equal(t, "other", string(decode[kv.Entry](t, "get", "-kind", "\x1b[2J", file, "-hex", "ff").Value))
	assert.Contains(t, runs(t, 1, "get", file, "absent"), `no key "absent"`)
	assert.Contains(t, runs(t, 1, "get", "-kind=absent", file, "key"), `no kind "absent"`)
}

func TestMetrics(t *testing.T) {
	cache, file := running(t)
	registry, err := metrics.New(cache.Store())
	require.NoError(t, err)
	var m struct {
		Ratio metrics.Gauge `metric:"ratio" scope:"process"`
	}
	require.NoError(t, registry.Declare(&m))
	m.Ratio.Set(math.Inf(1))
	out := runs(t, 0, "metrics", file)
	assert.Contains(t, out, "\nratio +Inf\n")
	assert.Contains(t, out, "\nswapcache_sets_total 2001\n")
	assert.JSONEq(t, `[{"Name":"ratio","Help":"","Type":"gauge","Series":[{"Labels":{},"Value":"+Inf"}]}]`, runs(t, 0, "metrics", "-json", file))
}

func TestCheckFindsDamageAndRemoveClearsUp(t *testing.T) {
	cache, file := running(t)
	assert.Equal(t, "ok: 2,001 entries\n", runs(t, 0, "check", file))
	assert.Contains(t, runs(t, 1, "remove", file), "still attached")
	require.NoError(t, cache.Close())

	f, err := os.OpenFile(file, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = f.WriteAt(testkit.Value(1, 256<<10), 3<<20)
	require.NoError(t, err)
	require.NoError(t, f.Close())
	assert.Contains(t, runs(t, 1, "check", "-json", file), `"OK": false`)

	runs(t, 0, "remove", file)
	assert.Contains(t, runs(t, 1, "stat", file), "there is no store at")
	assert.NoFileExists(t, file)
}

func TestVersion(t *testing.T) {
	v := decode[buildVersion](t, "version")
	assert.Regexp(t, `^(v\d|\(devel\))`, v.Version)
	assert.Equal(t, compat.Current, v.NewestFormat)
	assert.Contains(t, runs(t, 0, "version"), "swapcache "+v.Version+", built with "+runtime.Version())
	assert.Equal(t, runs(t, 0, "version"), runs(t, 0, "--version"))
}

func TestUsage(t *testing.T) {
	_, file := running(t)
	for args, want := range map[string]string{
		"": "name a command", "status": "not a command", "stat": "takes PATH", "get " + file: "takes PATH KEY", "top a b": "takes FILE",
		"stat -n 1 x": "-n", "top -interval 0s " + file: "-interval", "get -hex " + file + " zz": "-hex",
	} {
		assert.Contains(t, runs(t, 2, strings.Fields(args)...), want)
	}
	assert.Contains(t, runs(t, 0, "-help"), "kinds")
	assert.Contains(t, runs(t, 0, "top", "-h"), "-interval")
}
