package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

// asCommand is set for a test binary that is to be the command itself, as -d needs.
const asCommand = "SWAPCACHE_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	testkit.Roles{
		"serve": func(args []string) error {
			// Any other line of the log fails the test. This one depends on who runs it.
			log := onOutput(func(line string) {
				if !strings.Contains(line, "raise ulimit -l") {
					fmt.Fprint(os.Stderr, line)
				}
			})
			return dispatch(context.Background(), append([]string{"serve"}, args...), os.Stdout, log)
		},
		"serve, limited": serveWithLimit,
	}.Main(m)
}

// server is a process of its own, and a client of it.
type server struct {
	*testkit.Child
	mc      *memcache.Client
	address string
}

func startServer(t *testing.T, args ...any) server {
	t.Helper()
	child := testkit.Start(t, "serve", append([]any{"-p0", "-m8"}, args...)...)
	address, ok := strings.CutPrefix(child.Line(), "listening on ")
	require.True(t, ok)
	return server{child, newClient(t, address), address}
}

func newClient(t *testing.T, address string) *memcache.Client {
	t.Helper()
	mc := memcache.New(address)
	mc.Timeout = testkit.Hang
	t.Cleanup(func() { _ = mc.Close() })
	return mc
}

func (s server) stop(t *testing.T, signal syscall.Signal) {
	t.Helper()
	if require.NoError(t, s.Signal(signal)); signal == syscall.SIGKILL {
		s.Killed()
	} else {
		s.Finish()
	}
}

// ask is for the commands that gomemcache lacks.
func (s server) ask(t *testing.T, commands string) string {
	t.Helper()
	conn, err := net.Dial("tcp", s.address)
	require.NoError(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, commands+"quit\r\n")
	require.NoError(t, err)
	got, err := io.ReadAll(conn)
	require.NoError(t, err)
	return string(got)
}

// restart is a way to stop a server so that the next starts warm.
type restart struct {
	signal          syscall.Signal
	shared, durable bool
}

var restarts = map[string]restart{
	"saved on SIGTERM":     {signal: syscall.SIGTERM},
	"saved on SIGUSR1":     {signal: syscall.SIGUSR1},
	"shared after SIGINT":  {signal: syscall.SIGINT, shared: true},
	"shared after SIGKILL": {signal: syscall.SIGKILL, shared: true},
	"shared and durable":   {signal: syscall.SIGKILL, shared: true, durable: true},
}

func (r restart) flags(t *testing.T) []any {
	t.Helper()
	flags := []any{"-dir", t.TempDir(), "-disk", "64m"}
	if r.durable {
		flags = append(flags, "-durable")
	}
	if r.shared {
		flags = append(flags, "-shared", filepath.Join(t.TempDir(), "store"))
	}
	return flags
}

func TestServeRestartsWarm(t *testing.T) {
	for name, r := range restarts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const keys, size = 600, 20000
			flags := r.flags(t)
			s := startServer(t, flags...)
			for i := range keys {
				require.NoError(t, s.mc.Set(&memcache.Item{Key: fmt.Sprint(i), Value: testkit.Value(i, size), Flags: uint32(i)}))
			}
			require.NoError(t, s.mc.Delete("0"))
			old, err := s.mc.Get("1")
			require.NoError(t, err)
			require.NoError(t, s.mc.Set(old))
			s.stop(t, r.signal)

			s = startServer(t, flags...)
			for i := 1; i < keys; i++ {
				it, err := s.mc.Get(fmt.Sprint(i))
				require.NoError(t, err)
				require.Equal(t, testkit.Value(i, size), it.Value)
				require.EqualValues(t, i, it.Flags)
			}
			_, err = s.mc.Get("0")
			require.ErrorIs(t, err, memcache.ErrCacheMiss)
			require.ErrorIs(t, s.mc.CompareAndSwap(old), memcache.ErrCASConflict)
			s.stop(t, syscall.SIGTERM)
		})
	}
}

func TestServeKeepsAPendingFlush(t *testing.T) {
	t.Parallel()
	servers := map[string]server{}
	for name, r := range restarts {
		flags := r.flags(t)
		s := startServer(t, flags...)
		require.Equal(t, "STORED\r\nOK\r\n", s.ask(t, "set a 0 0 1\r\n1\r\nflush_all 2\r\n"))
		s.stop(t, r.signal)
		servers[name] = startServer(t, flags...)
	}
	for name, s := range servers {
		require.Eventually(t, func() bool { return s.mc.Add(&memcache.Item{Key: "a"}) == nil }, testkit.Hang, 10*time.Millisecond, name)
	}
}

// Without -shared, a kill loses what was only in RAM, and that includes the time of the flush.
func TestServeKilledWithAPendingFlushRevivesNothing(t *testing.T) {
	t.Parallel()
	flags := restart{}.flags(t)
	s := startServer(t, flags...)
	require.NoError(t, s.mc.Set(&memcache.Item{Key: "a"}))
	s.stop(t, syscall.SIGTERM)
	startServer(t, flags...).Kill()

	s = startServer(t, flags...)
	_, err := s.mc.Get("a")
	require.NoError(t, err, "a kill alone does not lose it")
	require.Equal(t, "OK\r\n", s.ask(t, "flush_all 1\r\n"))
	s.Kill()
	s = startServer(t, flags...)
	require.Eventually(t, func() bool { return s.ask(t, "get a\r\n") == "END\r\n" }, testkit.Hang, 10*time.Millisecond)
}

func TestServeOnAUnixSocket(t *testing.T) {
	socket, shared := filepath.Join(t.TempDir(), "s"), filepath.Join(t.TempDir(), "store")
	s := startServer(t, "-s"+socket, "-shared", shared, "-I2k")
	require.Equal(t, socket, s.address)
	info, err := os.Stat(socket)
	require.NoError(t, err)
	assert.EqualValues(t, 0o700, info.Mode().Perm())
	assert.Contains(t, runs(t, 1, "serve", "-m4", "-s", socket), "address already in use")
	require.NoError(t, s.mc.Set(&memcache.Item{Key: "a", Value: []byte(strings.Repeat("x", 2048))}))
	require.ErrorContains(t, s.mc.Set(&memcache.Item{Key: "b", Value: make([]byte, 2049)}), "too large")
	assert.Equal(t, strings.Repeat("x", 2048), runs(t, 0, "get", shared, "a"))
	s.Kill()

	next := testkit.Start(t, "serve", "-s", socket, "-shared", shared) // it takes -m from the store
	next.Expect("listening on " + socket)
	require.NoError(t, newClient(t, socket).Touch("a", 0))
	server{Child: next}.stop(t, syscall.SIGTERM)
	assert.NoFileExists(t, socket)

	require.NoError(t, os.WriteFile(socket, nil, 0o600))
	assert.Contains(t, runs(t, 1, "serve", "-m4", "-s", socket), "name another file")
	assert.FileExists(t, socket)
}

func TestServeMetricsAndAddresses(t *testing.T) {
	s := startServer(t, "-l", "127.0.0.1,127.0.0.1:0", "-metrics", ":0")
	require.NoError(t, s.mc.Set(&memcache.Item{Key: "a"}))
	_, err := newClient(t, strings.TrimPrefix(s.Line(), "listening on ")).Get("a")
	require.NoError(t, err)
	url := strings.TrimPrefix(s.Line(), "metrics on ")
	require.Regexp(t, `^http://127\.0\.0\.1:\d+/metrics$`, url)
	response, err := http.Get(url)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	assert.Contains(t, string(body), "\nswapcache_server_get_hits_total 1\n")
	assert.Contains(t, string(body), "\nswapcache_entries ")
	assert.Contains(t, runs(t, 1, "serve", "-m4", "-l", s.address), "choose another address")
	s.stop(t, syscall.SIGTERM)
}

func TestServeUsage(t *testing.T) {
	for args, want := range map[string]string{
		"x": "only flags", "-m3": "-m is 3.0 MiB", "-m lots": "want a size", "-I 512": "-I is 512 B", "-m64 -I17m": "quarter of -m",
		"-p 65536": "-p is", "-c0": "-c is 0", "-disk 1g": "go together", "-dir x": "go together", "-dir x -disk 500": "with a unit",
		"-l ,": "is empty", "-durable": "-durable needs -dir", "-shutdown-timeout -1s": "-shutdown-timeout is",
		"-t 0": "-t is 0", "-a 8": "octal", "-B udp": "want ascii", "-Y=": "-Y is empty", "-o nonsense": "nonsense: it is not an option",
		"-o ext_path=x": "want FILE:SIZE", "-o ext_path=x:1G -dir y": "choose one", "-o idle_timeout=-1": "number of seconds",
		"-Z": "needs -o ssl_chain_cert", "-o ssl_chain_cert=x": "needs -Z", "-Z -o ssl_chain_cert=x -s y": "no TLS on a Unix socket",
		"-Z -o ssl_chain_cert=x,ssl_verify_mode=2": "needs -o ssl_ca_cert", "-o ssl_ciphers=HIGH:!aNULL": `"HIGH" is not a suite`,
		"-o ssl_keyformat=2": "must be in PEM", "-o ssl_min_version=4": "want tlsv1.0", "--memory-limit=3": "-m is 3.0 MiB",
		"-Budp": "want ascii", "-oidle_timeout=-1": "number of seconds", "-umemcache -llocalhost -c0": "-c is 0",
		"-user=memcache -listen localhost -c0": "-c is 0", "-sharde x": "not defined: -sharde",
	} {
		assert.Contains(t, runs(t, 2, strings.Fields("serve -p0 "+args)...), want)
	}
	assert.Contains(t, runs(t, 0, "serve", "-h"), "-shutdown-timeout")
}
