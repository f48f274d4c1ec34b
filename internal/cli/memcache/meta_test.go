package memcache

import (
	"encoding/base64"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

func lines(replies ...reply) (text string) {
	for _, r := range replies {
		text += string(r) + "|"
	}
	return text
}

var metaDialogues = []dialogue{
	{"ms and mg", "mg a v k O7|ms a 2 F9 T100|hi|mg a|mg a s v f t k O7|get a|mn|", "EN ka O7|HD|HD|VA 2 s2 f9 t100 ka O7|hi|VALUE a 9 2|hi|END|MN|"},
	{"quiet", "ms a 1 q|1|ms a 1 q ME k|2|mg b q v|mg a q v|ma a q v|md a q|md a q|ma a q|mn|", "NS ka|VA 1|1|NF|NF|MN|"},
	{"modes", "ms a 1 MR|0|ms a 1 MA|0|ms a 1 ME F3|b|ms a 1 MA F4|c|ms a 1 MP|a|mg a v f|ms a 1 MR|z|mg a v f|", "NS|NS|HD|HD|HD|VA 3 f3|abc|HD|VA 1 f0|z|"},
	{"uniques that do not match", "ms a 1 C1|0|ms a 1|1|ms a 1 C1 c|2|ms a 1 C1 MA|2|md a C1|ma a C1|mg a v|", "NF|HD|EX c0|EX|EX|EX|VA 1|1|"},
	{"base64 keys", "ms ACAN/w== 1 b k|1|mg ACAN/w== v k b|ms YQ== 1 b|2|get a|mg YQ b|md ACAN/w== b|", "HD kACAN/w== b|VA 1 kACAN/w== b|1|HD|VALUE a 0 1|2|END|" + lines(badBase64, "HD")},
	{"flags apply in order", "ms a 1 T100|1|mg a t T200|mg a T300 t|mg a T0 t|mg a T-1 v|mg a|", "HD|HD t100|HD t300|HD t-1|VA 1|1|EN|"},
	{"arithmetic", "ma a|ma a N100 J5 v t|ma a D10 v t|ma a MD D99 v|ma a M+ T0 t|ms a 1|x|ma a|", "NF|VA 1 t100|5|VA 2 t100|15|VA 1|0|HD t-1|HD|" + lines(notANumber)},
	{"the first to miss wins", "mg a N30 v t|mg a N30 v|ms a 1 T100|1|mg a N30 v|mg a t|", "VA 0 t30 W||VA 0 Z||HD|VA 1|1|HD t100|"},
	{"an early win", "ms a 1 T100|1|mg a R50|mg a R200 t|mg a R200 t v|ms b 1|1|mg b R200|mg b T10 R200|", "HD|HD|HD t100 W|VA 1 t100 Z|1|HD|HD|HD W|"},
	{"invalidation", "ms a 1 F5 T100|1|md a I|get a|mg a v f t|mg a|md a I T30|mg a t|ms a 1|2|mg a|", "HD|HD|VALUE a 5 1|1|END|VA 1 f5 t100 X W|1|HD Z X|HD|HD t30 X W|HD|HD|"},
	{"a late write is stale", "ms a 1 T100|1|ms a 1 I C1 T5|2|mg a v t|ms a 1 I C1|3|mg a v|", "HD|HD|VA 1 t100 X W|2|HD|VA 1 Z X|3|"},
	{"the largest item can be marked", fmt.Sprintf("ms a %d F1|%s|md a I|mg a s|mg a s|", 64<<10, xs(64<<10)), "HD|HD|HD s65536 X W|HD s65536 Z X|"},
	{"too large an ms removes", "ms a 1|1|ms a 70000 q|" + xs(70000) + "|mg a|", "HD|" + refusedSize + "EN|"},
	{"flags that cannot be honoured", "mg a h|mg a l|mg a u|ms a 4 E7|quit|md a E7|", lines(noAccessHistory, noAccessHistory, noUnnoticedRead, noCASOverride, noCASOverride)},
	{"bad flags", "mg a v v|mg a !|mg a Tx|md a Cx|mg a O" + xs(33) + "|ma a MX|mg|mg " + xs(251) + "|", lines(repeatedFlag, unknownFlag, badToken, badFlags, longOpaque, badAdjustMode, badCommand, badLine)},
	{"refused ms data is not run", "ms a 4 MX|quit|ms a 4 MSS|quit|ms a 4 F4294967296|quit|ms " + xs(251) + " 4|quit|", lines(badStoreMode, badModeLen, badLine, badLine)},
	{"hints for proxies", "mg a Pone Ltwo|", "EN|"},
}

// metaUnique returns the token of the c flag in the reply to a command.
func (c client) metaUnique(command string) string {
	c.tb.Helper()
	head, _, _ := strings.Cut(c.ask(command), "|")
	_, rest, ok := strings.Cut(head, " c")
	require.True(c.tb, ok, head)
	return strings.Fields(rest)[0]
}

func TestAWriteReturnsItsUnique(t *testing.T) {
	for _, sole := range []bool{false, true} {
		f := start(t, Options{SoleWriter: sole})
		c := f.dial()
		for _, command := range []string{"mg n N0 c|", "ms n 1 c|1|", "ms n 1 MA c|2|", "ma n c|"} {
			assert.Equal(t, c.metaUnique(command), c.unique("n"), command)
		}
		before := f.cache.Stats().RAMHits
		c.ask("ms a 1 c|1|")
		assert.Equal(t, sole, f.cache.Stats().RAMHits == before, "only a sole writer can do without a read")
	}
}

func TestAWriteNeverReturnsTheUniqueOfAnotherValue(t *testing.T) {
	for _, sole := range []bool{false, true} {
		f := start(t, Options{SoleWriter: sole})
		mine := write{key: []byte("a"), value: []byte("mine")}
		ticket := f.writers.enter(mine.key)
		require.NoError(t, f.cache.Set(mine.key, mine.value))
		f.dial().expect(setOf("a", "ours"), "STORED|")
		assert.Zero(t, f.versionWritten(&mine, ticket))
	}
}

func TestAWinKeepsTheUniqueAndAnInvalidationChangesIt(t *testing.T) {
	c := start(t, Options{}).dial()
	first := c.metaUnique("ms a 1 T100 c|1|")
	assert.Equal(t, first, c.metaUnique("mg a R200 c|"))
	assert.Equal(t, first, c.unique("a"))
	c.expect("md a I C"+first+"|ms a 1 C"+first+"|2|", "HD|EX|")
	second := c.metaUnique("mg a c|")
	c.expect("mg a c|ms a 1 C"+second+"|2|mg a v|", "HD c"+second+" Z X|HD|VA 1|2|")
}

func TestJustOneClientOfAnyServerWins(t *testing.T) {
	const keys = 200
	one := start(t, Options{})
	other := startOn(t, one.cache, Options{})
	var gets strings.Builder
	for i := range keys {
		if i%2 == 0 {
			one.dial().expect(fmt.Sprintf("ms %d 1 q|1|md %d I q|", i, i), "")
		}
		fmt.Fprintf(&gets, "mg %d N30|", i)
	}
	var wins, losses atomic.Int64
	var wg sync.WaitGroup
	for _, c := range []client{one.dial(), one.dial(), other.dial(), other.dial()} {
		wg.Go(func() {
			got := c.ask(gets.String())
			wins.Add(int64(strings.Count(got, "W")))
			losses.Add(int64(strings.Count(got, "Z")))
		})
	}
	wg.Wait()
	assert.EqualValues(t, keys, wins.Load())
	assert.EqualValues(t, 3*keys, losses.Load())
}

func TestMetaDebugIsNoRead(t *testing.T) {
	f := start(t, Options{})
	c := f.dial()
	unique := c.metaUnique("ms a 2 T100 c|hi|")
	before := f.cache.Stats().RAMHits
	c.expect("me a|me YQ== b|me b|", fmt.Sprintf("ME a exp=100 cas=%s cls=1 size=3|ME YQ== exp=100 cas=%[1]s cls=1 size=3|EN|", unique))
	assert.Equal(t, before, f.cache.Stats().RAMHits)
}

func TestTheLongestReplyLineFits(t *testing.T) {
	c, key := start(t, Options{}).dial(), base64.StdEncoding.EncodeToString(testkit.Value(1, 186))
	c.expect("ms "+key+" 0 b F4294967295 T4000000000||md "+key+" b I|", "HD|HD|")
	got := c.ask("mg " + key + " b v c f k s t O" + xs(maxOpaque) + "|")
	assert.Less(t, len(wire(got))+2*len("536870912"), maxReplyLine, got)
}
