//go:build interop

package main

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

// startMemcached runs Debian's memcached until the test ends, and returns its address. Its LRU threads are off. In 1.6.18
// they race with mg over an item's flags, and now and then a second client is told that it has won.
func startMemcached(t *testing.T) string {
	t.Helper()
	port := fmt.Sprint(freePort(t))
	cmd := exec.CommandContext(t.Context(), "memcached", "-l", loopback, "-p", port, "-t", "1",
		"-o", "no_lru_maintainer,no_lru_crawler", "-u", "root") // only root needs -u
	cmd.Stderr, cmd.SysProcAttr = t.Output(), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	require.NoError(t, cmd.Start(), ".ci/run installs memcached")
	t.Cleanup(func() { _ = cmd.Wait() })
	address := net.JoinHostPort(loopback, port)
	mc := newClient(t, address)
	require.Eventually(t, func() bool { return mc.Ping() == nil }, testkit.Hang, 10*time.Millisecond)
	return address
}

// metaPeer is a connection to one of the two servers. Their cas uniques differ, so it numbers them from 1 in the order
// in which it first sees them, and the commands and the replies have those numbers instead.
type metaPeer struct {
	conn    net.Conn
	replies *bufio.Reader
	uniques []string
	numbers map[string]int
}

func dialMeta(t *testing.T, address string) *metaPeer {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &metaPeer{conn: conn, replies: bufio.NewReader(conn), uniques: []string{"0"}, numbers: map[string]int{"0": 0}}
}

var (
	sentUnique = regexp.MustCompile(` C\d+`)
	gotUnique  = regexp.MustCompile(` c\d+`)
	gotTTL     = regexp.MustCompile(` (t|exp=-?)\d\d+`) // memcached 1.6.18 gives exp the wrong sign
	// memcached forgets that a key came in base64 when mg creates its item, or ms appends to it.
	rawKey = regexp.MustCompile(` k\x00 .`)
	// These fields of me do not mean the same to both servers.
	debugOnly = regexp.MustCompile(` (la|fetch|cls|size|cas)=\w+`)
)

// ask returns the replies to a command, with what may differ between the servers taken out.
func (p *metaPeer) ask(t *testing.T, command string) string {
	t.Helper()
	command = sentUnique.ReplaceAllStringFunc(command, func(flag string) string {
		n, _ := strconv.Atoi(flag[2:])
		return " C" + p.uniques[n]
	})
	require.NoError(t, p.conn.SetDeadline(time.Now().Add(testkit.Hang)))
	_, err := io.WriteString(p.conn, command+"\r\nmn\r\n")
	require.NoError(t, err)
	var got string
	for !strings.HasSuffix(got, "MN\r\n") {
		line, err := p.replies.ReadString('\n')
		require.NoError(t, err)
		got += line
	}
	got = rawKey.ReplaceAllStringFunc(got, func(flag string) string {
		return " k" + base64.StdEncoding.EncodeToString([]byte(flag[2:])) + " b"
	})
	got = gotUnique.ReplaceAllStringFunc(debugOnly.ReplaceAllString(got, ""), func(flag string) string {
		if _, seen := p.numbers[flag[2:]]; !seen {
			p.numbers[flag[2:]], p.uniques = len(p.uniques), append(p.uniques, flag[2:])
		}
		return fmt.Sprint(" c", p.numbers[flag[2:]])
	})
	return gotTTL.ReplaceAllStringFunc(got, func(flag string) string { // the TTLs are thousands, less the time gone by
		seconds, _ := strconv.Atoi(strings.TrimLeft(flag, " texp=-"))
		return fmt.Sprint(" t", (seconds+500)/1000*1000)
	})
}

// metaGenerator makes commands for a few keys. It keeps clear of the differences that docs/server.md lists.
type metaGenerator struct {
	*rand.Rand
	last map[string]int // the last unique seen for each key
}

func (g *metaGenerator) oneOf(choices ...string) string { return choices[g.IntN(len(choices))] }
func (g *metaGenerator) ttl() string                    { return g.oneOf("0", "1000", "3000", "5000") }

// unique returns a C flag with a unique that the key has had, so that it is the present one or an older one.
func (g *metaGenerator) unique(key string) string { return fmt.Sprint("C", g.last[key]) }

// flags returns some of the choices in any order, and now and then one that is wrong.
func (g *metaGenerator) flags(always []string, choices ...string) string {
	for _, flag := range choices {
		if g.IntN(3) == 0 {
			always = append(always, flag)
		}
	}
	if g.IntN(40) == 0 {
		always = append(always, g.oneOf("!", "k k", "Pproxy"))
	}
	g.Shuffle(len(always), func(i, j int) { always[i], always[j] = always[j], always[i] })
	return strings.Join(always, " ")
}

func (g *metaGenerator) opaque() string { return fmt.Sprint("O", g.IntN(100)) }

// itemCommand returns a key, and a command that reads, writes or deletes its item.
func (g *metaGenerator) itemCommand() (key, command string) {
	key, opaque := g.oneOf("a", "b", "c"), g.opaque()
	var always []string
	if g.IntN(4) == 0 {
		key, always = base64.StdEncoding.EncodeToString([]byte("\x00 "+key)), []string{"b"}
	}
	switch g.IntN(10) {
	case 0, 1, 2, 3:
		return key, "mg " + key + " " + g.flags(always, "c", "f", "k", "q", "s", "t", "v", opaque, "T"+g.ttl(), "N"+g.ttl(), "R"+g.oneOf("2000", "4000"))
	case 4, 5, 6:
		data := g.oneOf("", "x", "12", "two\r\nlines")
		flags := g.flags(always, "c", "k", "q", "I", opaque, g.unique(key), "T"+g.ttl(), "F"+g.oneOf("1", "4294967295"), "M"+g.oneOf("S", "E", "R", "A", "P"))
		return key, fmt.Sprintf("ms %s %d %s\r\n%s", key, len(data), flags, data)
	case 7, 8:
		return key, "md " + key + " " + g.flags(always, "k", "q", "I", opaque, g.unique(key), "T"+g.ttl())
	}
	if always != nil {
		return key, "mg " + key + " b c"
	}
	return key, g.oneOf("get ", "me ", "delete ") + key
}

// counterCommand returns a key, and a command that changes or deletes its counter.
// Only ma reads a counter, because memcached pads a number that has got shorter.
func (g *metaGenerator) counterCommand() (key, command string) {
	key = g.oneOf("m", "n")
	if g.IntN(6) == 0 {
		return key, "md " + key
	}
	amount := func() string { return g.oneOf("0", "7", "100", "18446744073709551615") }
	change := "D" + amount()
	if g.IntN(4) == 0 {
		change = "D0 T" + g.ttl() // memcached loses a new TTL if the number gets longer
	}
	return key, "ma " + key + " " + g.flags(nil, "c", "k", "q", "t", "v", g.opaque(), g.unique(key), "N"+g.ttl(), "J"+amount(), change, "M"+g.oneOf("I", "+", "D", "-"))
}

// Counters have servers of their own. In a number of 2^63 or more, memcached 1.6.18 looks for a minus sign up to the next
// zero byte, past the end of the item. If a longer item has lain there, the reply depends on what it left behind.
func TestInteropMetaRepliesAreMemcacheds(t *testing.T) {
	t.Run("items", func(t *testing.T) { compareMetaReplies(t, 25000, (*metaGenerator).itemCommand) })
	t.Run("counters", func(t *testing.T) { compareMetaReplies(t, 10000, (*metaGenerator).counterCommand) })
}

// compareMetaReplies starts both servers, and sends each the commands that next makes.
func compareMetaReplies(t *testing.T, steps int, next func(*metaGenerator) (key, command string)) {
	t.Helper()
	theirs, ours := dialMeta(t, startMemcached(t)), dialMeta(t, startServer(t).address)
	g := &metaGenerator{Rand: testkit.Rand(t), last: map[string]int{}}
	var history map[string][]string
	for step := range testkit.Steps(steps) {
		if step%300 == 0 { // so that a key's history stays short, and its TTL is young
			history = map[string][]string{}
			for key := range g.last {
				for _, peer := range []*metaPeer{theirs, ours} {
					peer.ask(t, "md "+key+map[bool]string{true: " b"}[len(key) > 1])
				}
			}
		}
		key, command := next(g)
		want := theirs.ask(t, command)
		history[key] = append(history[key], fmt.Sprintf("%q: %q", command, want))
		require.Equal(t, want, ours.ask(t, command), "memcached's replies:\n%s", strings.Join(history[key], "\n"))
		number := g.last[key]
		if flag := gotUnique.FindString(want); flag != "" {
			number, _ = strconv.Atoi(flag[2:])
		}
		g.last[key] = number
	}
}
