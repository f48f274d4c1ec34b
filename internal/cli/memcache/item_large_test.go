package memcache

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/bounded"
)

// numbered returns n bytes in which no stretch repeats, so that a piece out of place shows.
func numbered(n int) string {
	var text strings.Builder
	for i := 0; text.Len() < n; i++ {
		fmt.Fprint(&text, "n", i)
	}
	return text.String()[:n]
}

// storedWays is each way in which another program can leave a value under the key "a".
var storedWays = map[string]func(*swapcache.Cache, []byte) error{
	"in RAM": func(cache *swapcache.Cache, value []byte) error { return cache.Set([]byte("a"), value) },
	"swapped": func(cache *swapcache.Cache, value []byte) error {
		if err := cache.Set([]byte("a"), value); err != nil {
			return err
		}
		return cache.Flush()
	},
	"streamed": func(cache *swapcache.Cache, value []byte) error {
		_, err := cache.SetFrom([]byte("a"), bytes.NewReader(value), 0)
		return err
	},
}

func TestCommandsOnAValueOverMaxItem(t *testing.T) {
	t.Parallel()
	data := numbered(1500 << 10)
	value := fmt.Sprintf("VALUE a 7 %d|%s|", len(data), data)
	for way, store := range storedWays {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			f := start(t, Options{MaxItem: 1 << 10})
			c := f.dial()
			c.expect(setOf("b", "1"), "STORED|")
			for _, exchange := range [][2]string{
				{"get b a b a|", valueOf("b", "1") + value + valueOf("b", "1") + value + "END|"},
				{"gat 100 a|", value + "END|"},
				{"mg a s f|", fmt.Sprintf("HD s%d f7|", len(data))},
				{"mg a T100 R200|mg a v|", fmt.Sprintf("HD W|VA %d Z|%s|", len(data), data)},
				{"add a 0 0 1|x|append a 0 0 1|x|incr a 1|get a|", "NOT_STORED|NOT_STORED|" + string(notANumber) + "|" + value + "END|"},
				{"replace a 0 0 1|x|get a|", "STORED|" + valueOf("a", "x") + "END|"},
				{"delete a|get a|", "DELETED|END|"},
				{"md a I|get a|", "HD|END|"},
			} {
				require.NoError(t, store(f.cache, encode([]byte(xs(headerLen)+data), header{flags: 7})))
				c.expect(exchange[0], exchange[1])
			}
			require.NoError(t, store(f.cache, []byte(data)))
			c.expect("cas a 0 0 1 "+c.unique("a")+"|x|", "STORED|")
		})
	}
}

func TestAValueOverMaxItemStaysOffTheGoHeap(t *testing.T) { //nolint:paralleltest // it measures the whole process
	const size, rounds = 1500 << 10, 20
	for way, store := range storedWays {
		f := start(t, Options{MaxItem: 1 << 10})
		require.NoError(t, store(f.cache, []byte(xs(size))))
		c := f.dial()
		round := func() {
			c.send("get a|gets a|mg a s|add a 0 0 1|x|")
			_, err := io.CopyN(io.Discard, c.replies, 2*size)
			require.NoError(t, err)
			require.True(t, strings.HasSuffix(c.ask(""), "NOT_STORED|"))
		}
		round() // which makes the pools' buffers
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for range rounds {
			round()
		}
		runtime.ReadMemStats(&after)
		assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(rounds*size/2), way)
	}
}

func TestAValueOverEveryBufferIsRefusedAloneAndCanBeReplaced(t *testing.T) {
	t.Parallel()
	f := start(t, Options{budget: 1})
	require.NoError(t, storedWays["streamed"](f.cache, []byte(xs(10<<20))))
	f.dial().expect("get a|mg a s T100 R200|touch a 100|add a 0 0 1|x|replace a 0 0 1|x|get a|",
		string(noRoomToAnswer)+"|HD s10485760|TOUCHED|NOT_STORED|STORED|"+valueOf("a", "x")+"END|")
}

func TestAStreamedValueThatIsTooLargeForGetIsServed(t *testing.T) {
	t.Parallel()
	f := start(t, Options{})
	data := numbered(3 << 20)
	require.NoError(t, storedWays["streamed"](f.cache, []byte(data)))
	_, err := f.cache.Get(nil, []byte("a"))
	require.ErrorIs(t, err, swapcache.ErrTooLarge)
	f.dial().expect("get a|", valueOf("a", data)+"END|")
}

func TestAnExpiredValueOverMaxItemIsAMiss(t *testing.T) {
	t.Parallel()
	f := start(t, Options{MaxItem: 1 << 10})
	require.NoError(t, f.cache.SetWithTTL([]byte("a"), []byte(xs(100<<10)), 200*time.Millisecond))
	require.NoError(t, f.cache.Flush())
	eventually(t, func() bool { _, err := f.cache.Stat([]byte("a")); return err != nil })
	f.dial().expect("get a|add a 0 0 1|x|", "END|STORED|")
}

func TestAValueOverMaxItemIsServedWholeWhileItIsOverwritten(t *testing.T) {
	t.Parallel()
	f := start(t, Options{MaxItem: 1 << 10})
	values := []string{strings.Repeat("p", 40<<10), strings.Repeat("q", 300<<10), "short"}
	var replies []string
	for _, value := range values {
		replies = append(replies, valueOf("a", value)+"END|")
	}
	require.NoError(t, f.cache.Set([]byte("a"), []byte(values[0])))
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for i := range 3000 {
			assert.NoError(t, f.cache.Set([]byte("a"), []byte(values[i%len(values)])))
		}
	})
	c := f.dial()
	for range 300 {
		got := c.ask("get a|")
		require.True(t, slices.Contains(replies, got), "%.100q", got)
	}
}

// A streamed value's key is in RAM, so it is plainly there even while the disk with its chunks does not answer.
func TestAValueThatCannotBeReadIsAMissToAGetAndAnErrorToAWrite(t *testing.T) { //nolint:paralleltest // it replaces bounded.Get
	for _, size := range []int{10, 100 << 10} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			get := bounded.Get
			t.Cleanup(func() { bounded.Get = get })
			bounded.Get = func(kind any, dst, key []byte, versioned bool) ([]byte, uint64, error) {
				value, version, err := get(kind, dst, key, versioned)
				if err == nil && string(key) == "a" {
					return dst, 0, swapcache.ErrNotFound
				}
				return value, version, err
			}
			f := start(t, Options{MaxItem: 1 << 10})
			require.NoError(t, f.cache.Set([]byte("a"), []byte(xs(size))))
			f.dial().expect(setOf("b", "1")+"get a b|gat 100 a|",
				"STORED|"+valueOf("b", "1")+"END|"+string(replyFor(swapcache.ErrUnavailable))+"|")
		})
	}
}

func TestAGetOfAValueOverMaxItemIsOneHit(t *testing.T) {
	t.Parallel()
	f := start(t, Options{MaxItem: 1 << 10})
	data := numbered(100 << 10)
	require.NoError(t, f.cache.Set([]byte("a"), []byte(data)))
	before := f.cache.Stats()
	f.dial().expect("get a|", valueOf("a", data)+"END|")
	after := f.cache.Stats()
	assert.Equal(t, []int64{1, 0}, []int64{after.RAMHits - before.RAMHits, after.Misses - before.Misses})
}
