package memcache

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	refusedLine = string(badLine) + "|"
	refusedSize = string(tooLarge) + "|"
)

// dialogue starts on an empty cache whose items may have 64 KiB.
type dialogue struct{ name, send, want string }

var dialogues = []dialogue{
	{"set and get", "set a 4294967295 0 2|hi|set b 0 0 0||get a none  b a|", "STORED|STORED|VALUE a 4294967295 2|hi|VALUE b 0 0||VALUE a 4294967295 2|hi|END|"},
	{"data with line endings", "set a 0 0 7|get a||get a\n", "STORED|VALUE a 0 7|get a||END|"},
	{"add and replace", "replace a 0 0 1|0|add a 1 0 1|1|add a 2 0 1|2|get a|replace a 3 0 1|3|get a|", "NOT_STORED|STORED|NOT_STORED|VALUE a 1 1|1|END|STORED|VALUE a 3 1|3|END|"},
	{"append and prepend keep flags", "append a 0 0 1|x|set a 7 0 2|bc|append a 1 -1 2|de|prepend a 1 -1 1|a|get a|", "NOT_STORED|STORED|STORED|STORED|VALUE a 7 5|abcde|END|"},
	{"append without flags", "set a 0 0 2|bc|append a 1 0 2|de|prepend a 1 0 1|a|get a|", "STORED|STORED|STORED|VALUE a 0 5|abcde|END|"},
	{"cas with zero", "cas a 0 0 1 0|x|set a 0 0 1|1|cas a 0 0 1 0|x|", "NOT_FOUND|STORED|EXISTS|"},
	{"delete", "delete a|set a 0 0 1|1|delete a 1|delete a 0|get a|delete|delete noreply|", "NOT_FOUND|STORED|" + string(badDelete) + "|DELETED|END|ERROR|NOT_FOUND|"},
	{"incr wraps", "incr a 1|set a 5 0 20|18446744073709551615|incr a 3|get a|", "NOT_FOUND|STORED|2|VALUE a 5 1|2|END|"},
	{"decr stops at zero", "set a 0 0 4| 10 |decr a 1|decr a 99|incr a +1|", "STORED|9|0|1|"},
	{"a number ends with its item", "set a 0 0 30|------------------------------|delete a|set a 0 0 20|18446744073709551615|decr a 1|", "STORED|DELETED|STORED|18446744073709551614|"},
	{"not numbers", "set a 0 0 2|-1|incr a 1|incr a -1|incr a 18446744073709551616|", "STORED|" + string(notANumber+"|"+badDelta+"|"+badDelta+"|")},
	{"noreply", "set a 0 0 1 noreply|1|add a 0 0 1 noreply|2|incr a 4 noreply|touch a 0 noreply|incr a x noreply|verbosity 1 noreply|get a|delete a noreply|flush_all noreply|get a|", "VALUE a 0 1|5|END|END|"},
	{"set in the past", "set a 0 0 1|1|set a 0 -1 1|2|get a|set a 0 2592001 1|3|get a|", "STORED|STORED|END|STORED|END|"},
	{"set in the future", "set a 0 2592000 1|1|set b 0 99999999999999 1|2|get a b|", "STORED|STORED|VALUE a 0 1|1|VALUE b 0 1|2|END|"},
	{"negative times sent as unsigned", "set a 0 0 1|1|set a 0 4294967295 1|2|set b 0 4294963696 1|2|set c 0 18446744073709551615 1|2|get a b c|set a 0 0 1|1|touch a 4294967295|get a|", "STORED|STORED|STORED|STORED|END|STORED|TOUCHED|END|"},
	{"times after 2038", "set a 0 3000000000 1|1|get a|", "STORED|VALUE a 0 1|1|END|"},
	{"add and replace in the past", "add a 0 -1 1|1|get a|set a 0 0 1|1|add a 0 -1 1|2|replace a 0 -1 1|3|get a|", "STORED|END|STORED|NOT_STORED|STORED|END|"},
	{"touch", "touch a 9|set a 0 0 1|1|touch a 9|touch a x|touch a -1|get a|", "NOT_FOUND|STORED|TOUCHED|" + string(badExptime) + "|TOUCHED|END|"},
	{"gat", "set a 0 0 1|1|gat 9 a b|gat -1 a a|get a|gat 1|gat|", "STORED|VALUE a 0 1|1|END|VALUE a 0 1|1|END|END|END|ERROR|"},
	{"flush_all", "set a 0 0 1|1|flush_all x|flush_all 99|get a|flush_all -1|get a|", "STORED|" + string(badExptime) + "|OK|VALUE a 0 1|1|END|OK|END|"},
	{"bad data chunk", "set a 0 0 1|1|set a 0 0 1|xyz|get a|", "STORED|" + string(badChunk) + "|ERROR|VALUE a 0 1|1|END|"},
	{"unknown", "|GET a|get|set a 0 0|stats nonsense|verbosity|verbosity 1|", "ERROR|ERROR|ERROR|ERROR|ERROR|ERROR|OK|"},
	{"longest key", setOf(xs(250), "1") + "get " + xs(250) + "|", "STORED|" + valueOf(xs(250), "1") + "END|"},
	{"key too long", setOf(xs(251), "quit") + "get a " + xs(251) + "|delete " + xs(251) + "|incr " + xs(251) + " 1|", strings.Repeat(refusedLine, 4)},
	{"refused data is not run", "set a 4294967296 0 4|quit|set a 0 x 4|quit|cas a 0 0 4 x|quit|set a 0 0 -1|", strings.Repeat(refusedLine, 4)},
	{"largest value", setOf("a", xs(64<<10)) + "append a 0 0 1|x|get a|", "STORED|NOT_STORED|" + valueOf("a", xs(64<<10)) + "END|"},
	{"too large a set removes", setOf("a", "1") + setOf("a", xs(64<<10+1)) + "get a|", "STORED|" + refusedSize + "END|"},
	{"too large a replace does not", setOf("a", "1") + "replace a 0 0 70000|" + xs(70000) + "|get a|", "STORED|" + refusedSize + "VALUE a 0 1|1|END|"},
	{"around the own buffer", setOf("a", xs(ownBuffer-2)) + setOf("b", xs(ownBuffer-1)) + "get a b|", "STORED|STORED|" + valueOf("a", xs(ownBuffer-2)) + valueOf("b", xs(ownBuffer-1)) + "END|"},
	{"long retrieval", setOf("a", "1") + "get a" + strings.Repeat(" "+xs(200), 400) + " a|get a|", "STORED|VALUE a 0 1|1|VALUE a 0 1|1|END|VALUE a 0 1|1|END|"},
	{"long reply", setOf("a", xs(50000)) + "get" + strings.Repeat(" a", 20) + "|", "STORED|" + strings.Repeat(valueOf("a", xs(50000)), 20) + "END|"},
	{"data like a header", setOf("a", magic+"\x01abcdefg") + setOf("b", "c") + "prepend b 0 0 2|\xffm|get a b|", "STORED|STORED|STORED|" + valueOf("a", magic+"\x01abcdefg") + valueOf("b", magic) + "END|"},
}

func TestDialogues(t *testing.T) {
	f := start(t, Options{MaxItem: 64 << 10})
	for _, d := range slices.Concat(dialogues, metaDialogues) {
		t.Run(d.name, func(t *testing.T) {
			for _, piece := range []int{1, 7, 1 << 20} {
				require.NoError(t, f.cache.Clear())
				conn := &script{input: []byte(wire(d.send)), piece: piece}
				f.newConn(conn).serve()
				require.Equal(t, wire(d.want), string(conn.output), "read %d B at a time", piece)
			}
		})
	}
}

func TestHangingUp(t *testing.T) {
	f := start(t, Options{})
	for send, want := range map[string]string{
		"get a|quit|get a|":       "END|",
		"set " + xs(maxLine):      string(lineTooLong) + "|",
		"get " + xs(minLinePiece): string(lineTooLong) + "|",
		"ms a many|flush_all|":    refusedLine,
	} {
		c := f.dial()
		c.send(send)
		assert.Equal(t, want, c.last())
	}
}

func TestAnHTTPRequestIsDroppedInSilence(t *testing.T) {
	users, err := ParseUsers([]byte("user:secret"))
	require.NoError(t, err)
	for _, f := range []fixture{start(t, Options{}), start(t, Options{Users: users})} {
		for _, request := range []string{"POST / HTTP/1.1", "PRI * HTTP/2.0", "GET /" + xs(2*maxLine) + " HTTP/1.1"} {
			c := f.dial()
			c.send(request + "|Host: x||version|")
			assert.Empty(t, c.last())
		}
	}
}

func TestAProtocolCanBeTurnedOff(t *testing.T) {
	c := start(t, Options{Protocol: Binary}).dial()
	c.send("get a|")
	assert.Equal(t, string(noText)+"|", c.last())

	c = start(t, Options{Protocol: Text}).dial()
	assert.Equal(t, codeNotSupported, c.call(message{opcode: opVersion}).code)
	assert.Empty(t, c.last())
}

func TestCommandsCanBeTurnedOff(t *testing.T) {
	f := start(t, Options{NoFlushAll: true, NoDumps: true})
	f.dial().expect("set a 0 0 1|1|flush_all|lru_crawler metadump all|stats cachedump 1 0|shutdown|refresh_certs|get a|",
		"STORED|"+string(noFlushAll+"|"+noMetadump+"|"+noCacheDump+"|"+noShutdown+"|"+noTLS+"|")+aIsThere)
	assert.Equal(t, codeNotLoggedIn, f.dial().call(message{opcode: opFlush}).code)
}

func TestUniques(t *testing.T) {
	c := start(t, Options{}).dial()
	c.expect("set a 0 0 1|1|", "STORED|")
	for command, changes := range map[string]bool{
		"touch a 99|": false, "gat 99 a|": false, "add a 0 0 1|1|": false,
		"append a 0 0 1|1|": true, "prepend a 0 0 1|1|": true, "incr a 0|": true, "set a 0 0 1|1|": true,
	} {
		before := c.unique("a")
		c.ask(command)
		c.expect("cas a 0 0 1 "+before+"|2|", map[bool]string{true: "EXISTS|", false: "STORED|"}[changes])
	}
	c.expect("gats 99 a|", c.ask("gets a|"))
	c.expect("cas a 0 -1 1 "+c.unique("a")+"|2|get a|", "STORED|END|")
}

func TestAUniqueDoesNotMatchAfterAColdStart(t *testing.T) {
	before, after := start(t, Options{}).dial(), start(t, Options{}).dial()
	before.expect("set a 0 0 1|1|", "STORED|")
	after.expect("set a 0 0 1|2|cas a 0 0 1 "+before.unique("a")+"|3|", "STORED|EXISTS|")
}

func TestExptime(t *testing.T) {
	now := func() time.Time { return time.Unix(2e9, 5e8) }
	for e, want := range map[exptime]time.Duration{
		0: 0, 1: time.Second, -1: past, maxRelative: 720 * time.Hour, maxRelative + 1: past, 2e9: past, 2e9 + 1: time.Second / 2,
	} {
		assert.Equal(t, want, e.ttl(now), e)
	}
}

func TestWhichCommandsKeepAnExpiry(t *testing.T) {
	t.Parallel()
	c := start(t, Options{}).dial()
	c.ask("set touched 0 1 1|1|touch touched 0|set got 0 1 1|1|gat 0 got|set replaced 0 1 1|1|replace replaced 0 0 1|1|" +
		"set a 0 1 1|1|append a 0 0 1|1|set b 0 1 1|1|incr b 1|set c 0 0 1|1|touch c 1|set d 0 0 1|1|gat 1 d|")
	eventually(t, func() bool { return c.ask("get a b c d|") == "END|" })
	c.expect("get touched got replaced|", "VALUE touched 0 1|1|VALUE got 0 1|1|VALUE replaced 0 1|1|END|")
}

func TestStoredFormat(t *testing.T) {
	f := start(t, Options{MaxItem: 1 << 10})
	c := f.dial()
	c.expect("set plain 0 0 2|hi|set flagged 258 0 2|hi|", "STORED|STORED|")
	for key, want := range map[string]string{"plain": "hi", "flagged": "\xffmc\x01\x02\x01\x00\x00hi"} {
		got, err := f.cache.Get(nil, []byte(key))
		require.NoError(t, err)
		assert.Equal(t, want, string(got))
	}
	c.expect("md flagged I|", "HD|")
	invalidated, err := f.cache.Get(nil, []byte("flagged"))
	require.NoError(t, err)
	assert.Equal(t, "\xffmc\x02\x02\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00hi", string(invalidated))
	data, ok := Data(invalidated)
	assert.True(t, ok)
	assert.Equal(t, "hi", string(data))

	for key, value := range map[string]string{"n": "41", "large": xs(1 << 20), "newer": magic + "\x03" + xs(40), "cut": magic + "\x01", "cut2": magic + "\x02abcdefg"} {
		require.NoError(t, f.cache.Set([]byte(key), []byte(value)))
	}
	c.expect("incr n 1|get newer cut cut2 large|", "42|"+valueOf("large", xs(1<<20))+"END|")
	c.expect("replace newer 0 0 1|1|add newer 0 0 1|2|get newer|", "NOT_STORED|STORED|VALUE newer 0 1|2|END|")
}

func TestABatchCostsOneWriteAndNoAllocation(t *testing.T) {
	f, data := start(t, Options{SoleWriter: true}), xs(4096)
	get := message{opcode: opGetKQ, key: "a"}.String()
	for name, batch := range map[string]string{
		"text":   wire(setOf("a", data) + strings.Repeat("get a none|gets a|", 20)),
		"meta":   wire("ms a 4096 c|" + data + "|" + strings.Repeat("mg a v k O1|mg none v q|mg YQ== b v c t|", 20)),
		"binary": message{opcode: opSet, extras: make([]byte, 8), key: "a", value: data}.String() + strings.Repeat(get, 40),
	} {
		conn, input := &script{piece: len(batch)}, []byte(batch)
		c := f.newConn(conn)
		allocs := testing.AllocsPerRun(50, func() {
			conn.input, conn.output, conn.writes = input, conn.output[:0], 0
			for c.next() == nil {
				continue
			}
		})
		assert.Zero(t, allocs, name)
		assert.Equal(t, 1, conn.writes, name)
		assert.Equal(t, 40, strings.Count(string(conn.output), data), name)
	}
}
