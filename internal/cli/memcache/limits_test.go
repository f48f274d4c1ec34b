package memcache

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

func TestTooManyConnections(t *testing.T) {
	f := start(t, Options{MaxConns: 1})
	first := f.dial()
	first.expect("get a|", "END|")
	assert.Equal(t, string(tooMany)+"|", f.dial().last())
	first.expect("get a|", "END|")
	require.NoError(t, first.Close())
	eventually(t, func() bool { return f.connections() == 0 })
	f.dial().expect("get a|", "END|")
}

func TestStalledClientsGoAndIdleOnesStay(t *testing.T) {
	t.Parallel()
	f := start(t, Options{patience: 400 * time.Millisecond})
	idle := f.dial()
	idle.expect(setOf("a", xs(1<<20)), "STORED|")
	var senders []client
	for _, part := range []string{"get a", "set b 0 0 5|ab", "set b 0 0 99999|" + xs(50000), "set b 0 0 9999999 noreply|x", "get " + xs(50000), "ms b 5|ab"} {
		c := f.dial()
		c.send(part)
		senders = append(senders, c)
	}
	inHeader, inValue := f.dial(), f.dial()
	inHeader.send("\x80")
	inValue.send(message{opcode: opSet, extras: make([]byte, 8), key: "b", value: xs(99999)}.String()[:50000])
	f.dial().send(strings.Repeat("get a|", 100)) // and reads nothing
	trickle := f.dial()
	eventually(t, func() bool {
		_, _ = trickle.Write([]byte(" ")) // it fails once it has been dropped
		return f.counts[stalls].Load() == int64(len(senders))+4
	})
	for _, c := range senders {
		assert.Equal(t, string(stalled)+"|", c.last())
	}
	assert.Empty(t, inHeader.last()+inValue.last())
	idle.expect("get b|", "END|")
}

func TestAnIdleTimeoutDropsIdleClients(t *testing.T) {
	t.Parallel()
	f := start(t, Options{IdleTimeout: 20 * time.Millisecond})
	assert.Empty(t, f.dial().last())
	assert.EqualValues(t, 1, f.counts[idleKicks].Load())
}

func TestAGetOfAnyNumberOfKeysIsAnswered(t *testing.T) {
	var line, want strings.Builder
	cache := openCache(t)
	for i := range 30000 {
		key := fmt.Sprintf("%0100d", i)
		line.WriteString(" " + key)
		if i%7 == 0 {
			require.NoError(t, cache.Set([]byte(key), []byte("1")))
			want.WriteString(valueOf(key, "1"))
		}
	}
	// The smallest budget is less than the line, which is then run in pieces.
	for _, budget := range []int{1, defaultBudget} {
		f := startOn(t, cache, Options{budget: budget})
		run := func(send string) string {
			conn := &script{input: []byte(wire(send)), piece: 5000}
			f.newConn(conn).serve()
			return strings.ReplaceAll(string(conn.output), crlf, "|")
		}
		assert.True(t, run("get"+line.String()+"|mn|") == want.String()+"END|MN|") //nolint:testifylint // Equal would print megabytes
		assert.Contains(t, run("get"+line.String()+" "+xs(251)+" flush_all|"), refusedLine)
		assert.NotContains(t, run("gat x"+line.String()+" mn|"), "MN")
	}
}

func TestSmallCommandsNeedNoBudget(t *testing.T) {
	f := start(t, Options{budget: 1, patience: testkit.Hang})
	c := f.dial()
	c.expect(setOf("large", xs(1<<20)), "STORED|")
	var hogs []client
	for range 4 {
		sender, reader := f.dial(), f.dial()
		sender.send("set b 0 0 1000000|" + xs(2*ownBuffer))
		reader.send(strings.Repeat("get large|", 100))
		hogs = append(hogs, sender, reader)
	}
	eventually(t, func() bool { return f.requests.hasWaiters.Load() && f.replies.hasWaiters.Load() })
	c.expect(setOf("a", xs(10000))+"get a a a|", "STORED|"+strings.Repeat(valueOf("a", xs(10000)), 3)+"END|")
	assert.LessOrEqual(t, f.requests.inUse()+f.replies.inUse(), 2*minBuffers*(1<<20+slack))
	for _, hog := range hogs {
		require.NoError(t, hog.Close())
	}
	c.expect(setOf("b", xs(1<<20))+"get b|", "STORED|"+valueOf("b", xs(1<<20))+"END|")
}

func TestASpentBudgetRefuses(t *testing.T) {
	t.Parallel()
	f := start(t, Options{budget: 1})
	require.NoError(t, f.cache.Set([]byte("a"), []byte(xs(1<<20))))
	s, err := New(f.cache, Options{budget: 1, patience: time.Millisecond})
	require.NoError(t, err)
	for range minBuffers {
		require.NotNil(t, s.requests.take(1<<20, 0))
		require.NotNil(t, s.replies.take(1<<20, 0))
	}
	conn := &script{input: []byte(wire("get a|" + setOf("a", xs(1<<20)) + "get a|get " + xs(1<<16))), piece: 1 << 20}
	s.newConn(conn).serve()
	assert.Equal(t, wire(string(noRoomToAnswer+"|"+noRoomToStore+"|END|"+noRoomToRead+"|")), string(conn.output))
}

func TestAWantedBufferShortensPatience(t *testing.T) {
	p := pace{patience: time.Hour, due: time.Now().Add(45 * time.Minute)}
	assert.False(t, p.stalled(0, false))
	assert.True(t, p.stalled(0, true))
	assert.False(t, p.stalled(1<<30, true), "it is keeping up")
}

func TestABudgetCountsWhatItKeeps(t *testing.T) {
	b, rng := newBudget(4<<20, 1<<20, minBuffers), testkit.Rand(t)
	var out [][]byte
	for range 1000 {
		n := 1 + rng.IntN(1<<20)>>rng.IntN(6)
		if buf := b.take(n, 0); buf != nil {
			require.GreaterOrEqual(t, cap(buf), n)
			out = append(out, buf)
		} else {
			b.give(out[0])
			out = out[1:]
		}
		require.LessOrEqual(t, b.lent+b.kept, b.limit)
	}
	assert.Nil(t, b.take(1<<30, testkit.Hang), "what can never fit is not waited for")
}

func TestShutdownFinishesWhatWasSent(t *testing.T) {
	f := start(t, Options{patience: testkit.Hang})
	idle, midway, stuck := f.dial(), f.dial(), f.dial()
	for _, c := range []client{idle, midway, stuck} {
		c.expect("set a 0 0 1|1|", "STORED|")
	}
	idle.send("delete a noreply|")
	midway.send("set b 0 0 2|h")
	stuck.send("get")
	ctx, giveUp := context.WithCancel(t.Context())
	finished := make(chan struct{})
	go func() { f.Shutdown(ctx); close(finished) }()

	assert.Empty(t, idle.last())
	midway.send("i|get a b|")
	assert.Equal(t, "STORED|VALUE b 0 2|hi|END|", midway.last())
	giveUp()
	<-finished
	_, err := stuck.replies.ReadByte()
	assert.ErrorIs(t, err, io.EOF)
}

func TestShutdownCutsOffAClientThatIsNeverQuiet(t *testing.T) {
	f := start(t, Options{})
	conn := &script{input: []byte(wire("get a|get b|")), piece: 9}
	c := f.newConn(conn)
	require.NoError(t, c.next())
	f.closing.Store(new(time.Now().Add(-2 * shutdownReadLimit)))
	defer f.closing.Store(nil)
	c.serve()
	assert.Equal(t, wire("END|"), string(conn.output))
}
