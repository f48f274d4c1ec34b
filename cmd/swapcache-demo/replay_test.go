package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

func TestHitsAndMissesCountReadsAlone(t *testing.T) {
	s := runJSON(t, `key,op,size,op_count
a,GET,0,3
a,SET,10,2
a,GET,10,4
a,DELETE,0,2
a,GET,30,2
a,GET,30,0
`, "-memory 4m -trace -")
	assert.Equal(t, []int64{9, 5, 4, 2, 2}, []int64{s.Requests, s.Hits, s.Misses, s.Writes, s.Deletes})
	assert.InDelta(t, 0.7, s.ByteHitRatio, 1e-9)
}

func TestEachWriteIsReplayedAsMemcachedWouldDoIt(t *testing.T) {
	// A step is the time, the operation, the size and the TTL. A last read at time 100 finds a value of the given size, or none.
	for steps, want := range map[string]size{
		"0 set 5 0":                     5,
		"0 set 5 101":                   5,
		"0 set 5 100":                   0,
		"0 set 5 10, 5 set 6 0":         6,
		"0 set 5 0, 1 delete 0 0":       0,
		"0 set 5 0, 1 set 9999999 0":    0,
		"0 get 5 0":                     5,
		"0 get 0 0":                     0,
		"0 add 5 0, 1 add 6 0":          5,
		"0 add 5 0, 1 add 9999999 0":    5,
		"0 add 5 1, 1 add 6 0":          6,
		"0 replace 5 0, 0 cas 5 0":      0,
		"0 set 5 0, 1 cas 6 0":          6,
		"0 set 5 0, 1 replace 6 50":     0,
		"0 append 5 0, 0 incr 1 0":      0,
		"0 set 5 0, 1 prepend 6 1":      11,
		"0 set 5 50, 1 append 6 0":      0,
		"0 set 5 0, 1 append 1048572 0": 0,
		"0 set 5 0, 1 decr 1 1":         5,
		"0 set 5 50, 1 incr 1 0":        0,
	} {
		var text strings.Builder
		for step := range strings.SplitSeq(steps+", 100 get 0 0", ",") {
			f := strings.Fields(step)
			fmt.Fprintf(&text, "%s,k,8,%s,1,%s,%s\n", f[0], f[2], f[1], f[3])
		}
		s := runJSON(t, text.String(), "-memory 4m -disk 0 -trace -")
		assert.Equal(t, want, s.Verified, steps)
		assert.EqualValues(t, min(want, 1), s.Hits, steps)
	}
}

func TestSwappingReplayAgreesWithAModel(t *testing.T) {
	type entry struct{ size, expiry int }
	const never = 1 << 30
	rng, model := testkit.Rand(t), map[int]entry{}
	var text strings.Builder
	var want summary
	for i := range 8000 {
		now, key, bytes, ttl, op := 5000+i*10, rng.IntN(1500), 1+rng.IntN(16000), 0, "get"
		switch old, n := model[key], rng.IntN(20); {
		case n == 0:
			op, model[key] = "delete", entry{}
			want.Deletes++
		case n < 7:
			op, ttl = "set", 1+rng.IntN(30000)
			model[key] = entry{bytes, now + ttl}
			want.Writes++
		case old.expiry > now:
			want.Hits++
			want.Verified += size(old.size)
		default:
			model[key] = entry{bytes, never}
			want.Misses++
		}
		fmt.Fprintf(&text, "%d,key:%d,40,%d,3,%s,%d\n", now, key, bytes, op, ttl)
	}
	s := runJSON(t, text.String(), "-memory 4m -buffered -trace -")
	assert.Equal(t, want, summary{Hits: s.Hits, Misses: s.Misses, Writes: s.Writes, Deletes: s.Deletes, Verified: s.Verified})
	assert.Positive(t, s.SSD.Hits)
	assert.Positive(t, s.Expired)
}

func TestUnknownOperationNamesTheLine(t *testing.T) {
	code, out, errs := runDemo(t.Context(), t, strings.NewReader("key,op,size\na,GET,1\na,PEEK,1\n"), "-json -memory 4m,8m -trace -")
	assert.Equal(t, 1, code)
	assert.Empty(t, out)
	assert.Contains(t, errs, `line 3: the operation "PEEK"`)
}

func TestSeveralSizesAreCompared(t *testing.T) {
	var loop strings.Builder // twice through 8 MB
	for i := range 400 {
		fmt.Fprintf(&loop, "%d,40000\n", i%200)
	}
	const sizes = "-buffered -memory 16m,4m -disk 0,32m "
	code, out, errs := runDemo(t.Context(), t, strings.NewReader(loop.String()), sizes+"-json -trace -")
	require.Zero(t, code, errs)
	var results []summary
	require.NoError(t, json.Unmarshal([]byte(out), &results))
	require.Len(t, results, 4)
	for i, want := range []cacheSize{{4 << 20, 0}, {4 << 20, 32 << 20}, {16 << 20, 0}, {16 << 20, 32 << 20}} {
		s := results[i]
		assert.Equal(t, want, cacheSize{s.MemoryLimit, s.DiskLimit})
		assert.EqualValues(t, 400, s.Requests)
		assert.Equal(t, i > 0, s.Hits == 200, "only the first lacks room")
		assert.Equal(t, i == 1, s.DiskWritten > 4e6, "only the second swaps")
	}

	file := filepath.Join(t.TempDir(), "trace")
	require.NoError(t, os.WriteFile(file, []byte(loop.String()), 0o600))
	code, out, errs = runDemo(t.Context(), t, nil, sizes+"-trace "+file)
	require.Zero(t, code, errs)
	assert.Regexp(t, `16 MiB +0 B +50.0% +50.0% +50.0% +0 B +0\n`, out)
	assert.Regexp(t, `Byte hit ratio\n.*\n +4.0 MiB \+ 32 MiB +█{20}░{20} 50.0%`, out)
	assert.Regexp(t, `SSD writes\n.* ░{40} 0 B\n.* █{40} `, out)
}

func TestCommasPartSizesButNotThousands(t *testing.T) {
	for text, want := range map[string]sizeList{
		"1,024KiB": {1 << 20}, "8,000,000": {8e6}, "2m, 1 MiB,1,024k": {1 << 20, 2 << 20},
		"0,128m": {0, 128 << 20}, "8388608,4194304,0": {0, 4 << 20, 8 << 20},
	} {
		got := sizeList{5}
		require.NoError(t, got.Set(text), text)
		assert.Equal(t, want, got, text)
	}
}
