package memcache

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// stats returns the statistics of a group that are whole numbers.
func (c client) stats(group string) map[string]int {
	c.tb.Helper()
	numbers := map[string]int{}
	for _, match := range regexp.MustCompile(`STAT (\S+) (\d+)\|`).FindAllStringSubmatch(c.ask("stats "+group+"|"), -1) {
		numbers[match[1]], _ = strconv.Atoi(match[2])
	}
	return numbers
}

func fill(t *testing.T, cache *swapcache.Cache, keys, size int) {
	t.Helper()
	for i := range keys {
		require.NoError(t, cache.Set([]byte(fmt.Sprint(i)), testkit.Value(i, size)))
	}
}

func TestStats(t *testing.T) {
	c := start(t, Options{MaxConns: 7}).dial()
	c.ask("set a 0 0 1|1|get a b c|incr a 1|decr b 1|cas a 0 0 1 1|1|touch a 0|delete b|")
	assert.Subset(t, c.stats(""), map[string]int{
		"cmd_get": 3, "get_hits": 1, "get_misses": 2, "cmd_set": 2, "incr_hits": 1, "decr_misses": 1, "cas_badval": 1,
		"touch_hits": 1, "delete_misses": 1, "curr_items": 1, "total_items": 1, "curr_connections": 1, "limit_maxbytes": 8 << 20,
	})
	assert.Subset(t, c.stats("settings"), map[string]int{"maxconns": 7})
	assert.Subset(t, c.stats("items"), map[string]int{"items:1:number": 1})
	assert.Subset(t, c.stats("slabs"), map[string]int{"1:used_chunks": 1, "1:get_hits": 1, "1:total_pages": 1})
}

func TestStatsResetResetsEveryCount(t *testing.T) {
	cache, err := swapcache.Open(swapcache.Options{Memory: 4 << 20, Dir: t.TempDir(), Disk: 4 << 20, BufferedIO: true})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, cache.Close()) })
	f := startOn(t, cache, Options{MaxItem: 1 << 10})
	c := f.dial()
	fill(t, cache, 4000, 4000)
	c.ask("set a 0 0 1|1|get a|")
	counts := []string{"cmd_get", "cmd_set", "total_items", "evictions", "extstore_objects_written", "extstore_bytes_written"}
	before := c.stats("")
	eventually(t, func() bool { // once swapping has settled
		c.expect("stats reset|", "RESET|")
		after := c.stats("")
		return after["evictions"]+after["extstore_objects_written"]+after["extstore_bytes_written"] == 0
	})
	after := c.stats("")
	for _, name := range counts {
		assert.Less(t, after[name], before[name], name)
	}
	assert.Subset(t, after, map[string]int{"cmd_get": 0, "total_items": 0, "extstore_limit_maxbytes": 4 << 20})
	assert.Positive(t, after["curr_items"])
	assert.Positive(t, after["extstore_bytes_used"])
}

func TestBytesIsAboutWhatTheItemsTake(t *testing.T) {
	for _, test := range []struct{ keys, size int }{{1, 1}, {1, 320}, {1, 4000}, {20000, 10}, {5000, 320}, {1000, 4000}, {2, 1 << 20}} {
		f := start(t, Options{})
		c := f.dial()
		require.Zero(t, c.stats("")["bytes"])
		fill(t, f.cache, test.keys, test.size)
		const overhead = 25 // the key, and the cache's header
		assert.InEpsilon(t, test.keys*(test.size+overhead), c.stats("")["bytes"], 0.25, "%+v", test)
		var counted int
		for _, n := range c.stats("sizes") {
			counted += n
		}
		assert.InEpsilon(t, test.keys, counted, 0.25, "%+v", test)
	}
}

func TestDumpsListEveryKeyOfBothTiers(t *testing.T) {
	const keys = 3000
	f := start(t, Options{})
	fill(t, f.cache, keys, 4000)
	require.Positive(t, f.cache.Stats().Swap.EntriesOut)
	c, expires := f.dial(), time.Now().Add(time.Hour).Unix()
	unique := c.metaUnique(fmt.Sprintf("ms YSBiKyU= 2 b c T%d|hi|", expires))

	for _, classes := range []string{"all", "hash", "2,1"} {
		got := c.ask("lru_crawler metadump " + classes + "|")
		assert.Equal(t, keys, strings.Count(got, " exp=-1 "))
		assert.Regexp(t, fmt.Sprintf(`key=a%%20b%%2B%%25 exp=(%d|%d) cas=%s cls=1 size=7\n`, expires, expires-1, unique), got)
		assert.True(t, strings.HasSuffix(got, "\nEND|"))
	}
	assert.Equal(t, keys, strings.Count(c.ask("stats cachedump 1 0|"), "ITEM "), "it cannot show the key with a space")
	assert.Regexp(t, `^(ITEM \d+ \[4000 b; 0 s\]\|){5}END\|$`, c.ask("stats cachedump 1 5|"))
	c.expect("lru_crawler metadump 2|lru_crawler metadump 64|stats cachedump 2 0|stats cachedump 64 0|stats cachedump|", lines(end, badClass, end, badSlab, badLine))
}
