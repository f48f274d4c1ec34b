package memcache

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

func openCache(tb testing.TB) *swapcache.Cache {
	tb.Helper()
	testkit.Seed(tb)
	cache, err := swapcache.Open(swapcache.Options{Memory: 8 << 20, Dir: tb.TempDir(), Disk: 64 << 20, BufferedIO: true})
	require.NoError(tb, err)
	tb.Cleanup(func() {
		assert.NoError(tb, cache.Store().Check())
		assert.NoError(tb, cache.Close())
	})
	return cache
}

type fixture struct {
	*Server
	tb      testing.TB
	address string
}

func start(tb testing.TB, opts Options) fixture { tb.Helper(); return startOn(tb, openCache(tb), opts) }

// startOn serves on a loopback port until the test ends, by when every buffer must have come back.
func startOn(tb testing.TB, cache *swapcache.Cache, opts Options) fixture {
	tb.Helper()
	return startSecure(tb, cache, opts, nil)
}

func startSecure(tb testing.TB, cache *swapcache.Cache, opts Options, secure *tls.Config) fixture {
	tb.Helper()
	s, err := New(cache, opts)
	require.NoError(tb, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(tb, err)
	go s.ServeTLS(l, secure)
	tb.Cleanup(func() {
		s.Shutdown(context.Background())
		assert.Zero(tb, s.requests.inUse()+s.replies.inUse()+s.workspace.inUse()+s.readAheads.inUse())
	})
	return fixture{s, tb, l.Addr().String()}
}

func (b *budget) inUse() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lent
}

func eventually(tb testing.TB, holds func() bool) {
	tb.Helper()
	require.Eventually(tb, holds, testkit.Hang, time.Millisecond)
}

type client struct {
	net.Conn
	tb      testing.TB
	replies *bufio.Reader
}

func (f fixture) dial() client {
	conn, err := net.Dial("tcp", f.address)
	require.NoError(f.tb, err)
	require.NoError(f.tb, conn.SetDeadline(time.Now().Add(testkit.Hang)))
	f.tb.Cleanup(func() { _ = conn.Close() })
	return client{conn, f.tb, bufio.NewReader(conn)}
}

// wire turns lines that end in | into the protocol's.
func wire(lines string) string { return strings.ReplaceAll(lines, "|", crlf) }

func (c client) send(lines string) {
	c.tb.Helper()
	_, err := io.WriteString(c, wire(lines))
	require.NoError(c.tb, err)
}

// ask returns all that the lines are answered with.
func (c client) ask(lines string) string {
	c.tb.Helper()
	c.send(lines + "version|")
	var got strings.Builder
	for {
		line, err := c.replies.ReadString('\n')
		require.NoError(c.tb, err, "after %.200q", got.String())
		if strings.HasPrefix(line, "VERSION ") {
			return strings.ReplaceAll(got.String(), crlf, "|")
		}
		got.WriteString(line)
	}
}

func (c client) expect(lines, want string) {
	c.tb.Helper()
	got := c.ask(lines)
	require.True(c.tb, got == want, "%.300q\n got %.300q\nwant %.300q", lines, got, want) //nolint:testifylint // Equal would print megabytes
}

// last returns what comes before the server hangs up.
func (c client) last() string {
	c.tb.Helper()
	got, err := io.ReadAll(c.replies)
	require.NoError(c.tb, err)
	return strings.ReplaceAll(string(got), crlf, "|")
}

func (c client) unique(key string) string {
	c.tb.Helper()
	head, _, _ := strings.Cut(c.ask("gets "+key+"|"), "|")
	words := strings.Fields(head)
	require.Len(c.tb, words, 5)
	return words[4]
}

func setOf(key, data string) string   { return fmt.Sprintf("set %s 0 0 %d|%s|", key, len(data), data) }
func valueOf(key, data string) string { return fmt.Sprintf("VALUE %s 0 %d|%s|", key, len(data), data) }
func xs(n int) string                 { return strings.Repeat("x", n) }

// script is a connection that gives what it is told to, a piece to a read, and counts the writes.
type script struct {
	net.Conn
	input         []byte
	piece, writes int
	output        []byte
}

func (s *script) Read(p []byte) (int, error) {
	if len(s.input) == 0 {
		return 0, io.EOF
	}
	n := copy(p[:min(len(p), s.piece)], s.input)
	s.input = s.input[n:]
	return n, nil
}

func (s *script) Write(p []byte) (int, error) {
	s.output, s.writes = append(s.output, p...), s.writes+1
	return len(p), nil
}

func (*script) SetReadDeadline(time.Time) error  { return nil }
func (*script) SetWriteDeadline(time.Time) error { return nil }
