package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

// whileServing runs a server in this process for as long as use takes, and returns all that it printed.
func whileServing(t *testing.T, args string, use func(s server)) string {
	t.Helper()
	ctx, stop := context.WithTimeout(t.Context(), testkit.Hang)
	defer stop()
	var transcript testkit.Transcript
	addresses, status := make(chan string, 8), make(chan int, 1)
	out := onOutput(func(text string) {
		fmt.Fprint(&transcript, text)
		if address, ok := strings.CutPrefix(text, listeningOn); ok {
			addresses <- strings.TrimSpace(address)
		}
	})
	go func() { status <- run(ctx, strings.Fields("serve -p0 "+args), out, out) }()
	select {
	case address := <-addresses:
		use(server{mc: newClient(t, address), address: address})
	case <-status:
		t.Fatalf("%s did not start:\n%s", args, transcript.String())
	}
	stop()
	require.Zero(t, <-status, transcript.String())
	return transcript.String()
}

func TestServeTakesMemcachedsCommandLines(t *testing.T) {
	for args, want := range map[string][]string{
		"-m 64 -c 99 -t 999 -I 5m -v -U 0":                        {"maxconns 99", "item_size_max 5242880"},
		"--memory-limit=16 --conn-limit 9 --max-item-size=2m -vv": {"maxbytes 16777216", "maxconns 9", "item_size_max 2097152"},
		"-m8 -FX -A -B ascii -o idle_timeout=60":                  {"flush_enabled no", "dump_enabled no", "shutdown_command yes", "binding_protocol ascii", "idle_timeout 60"},
	} {
		log := whileServing(t, args, func(s server) {
			for _, setting := range want {
				assert.Contains(t, s.ask(t, "stats settings\r\n"), "STAT "+setting+"\r\n")
			}
		})
		assert.NotContains(t, log, "ignoring")
	}
	assert.Equal(t, "memcached 1.6.0-swapcache\n", runs(t, 0, "serve", "--version"))
}

func TestServeLogsTheFlagsThatItIgnores(t *testing.T) {
	log := whileServing(t, "-m8 -o modern,no_hashexpand,hot_lru_pct=10 -f 1.1 --udp-port=11211 -L", func(server) {})
	assert.Contains(t, log, "-o modern -o no_hashexpand -o hot_lru_pct=10 -f 1.1 -U 11211 -L")
}

func TestServeRefusesByNameWhatWouldChangeSafety(t *testing.T) {
	for args, name := range map[string]string{
		"-M": " M:", "--disable-evictions": "disable-evictions", "-S": " S:", "-o modern,drop_privileges": "drop_privileges:", "-o sock_cookie_id=1": "sock_cookie_id:",
	} {
		assert.Contains(t, runs(t, 2, strings.Fields("serve -p0 "+args)...), name)
	}
}

func TestServeTakesExtPathAsItsDisk(t *testing.T) {
	file := filepath.Join(t.TempDir(), "extstore")
	require.NoError(t, os.WriteFile(file, []byte("memcached's"), 0o600))
	for range 2 {
		whileServing(t, "-m8 -o ext_path="+file+":1G", func(s server) {
			assert.Contains(t, s.ask(t, "stats\r\n"), "STAT extstore_limit_maxbytes 1073741824\r\n")
			assert.NoError(t, s.mc.Add(&memcache.Item{Key: "a"}), "it starts empty, as memcached does")
		})
	}
	left, err := os.ReadFile(file)
	require.NoError(t, err)
	assert.Equal(t, "memcached's", string(left))
}

func TestServeStoresAnyItemOfItsLargestSize(t *testing.T) {
	storesLargest := func(size int) func(server) {
		return func(s server) {
			assert.Contains(t, s.ask(t, "stats settings\r\n"), fmt.Sprintf("item_size_max %d\r\n", size))
			require.NoError(t, s.mc.Set(&memcache.Item{Key: "a", Flags: 1, Value: make([]byte, size)}))
			assert.Equal(t, "HD\r\nHD X W\r\n", s.ask(t, "md a I\r\nmg a\r\n"), "even with the longest header")
		}
	}
	whileServing(t, "-m4", storesLargest(1<<20))
	whileServing(t, "-m16 -I4m", storesLargest(4<<20))

	shared := filepath.Join(t.TempDir(), "store")
	assert.Contains(t, whileServing(t, "-m4 -shared "+shared, storesLargest(1<<20-17)), "lowering -I")
	assert.Contains(t, whileServing(t, "-I1m -shared "+shared, func(s server) {
		require.NoError(t, s.mc.Set(&memcache.Item{Key: "a", Value: make([]byte, 1<<20)}))
	}), "no room for an item's header")
	assert.Contains(t, runs(t, 1, "serve", "-p0", "-I2m", "-shared", shared), "at most 1048559 B")
}

func TestServeCompressesWhatItSaves(t *testing.T) {
	dir := t.TempDir()
	whileServing(t, "-m8 -compress -disk 64m -dir "+dir, func(s server) {
		require.NoError(t, s.mc.Set(&memcache.Item{Key: "a", Value: make([]byte, 1<<20)}))
	})
	saved, err := os.Stat(filepath.Join(dir, "swapcache-1-0000.swap"))
	require.NoError(t, err)
	assert.Less(t, saved.Size(), int64(64<<10))
	assert.Len(t, runs(t, 0, "get", dir, "a"), 1<<20)
}

func TestServeOutlivesSIGHUP(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	require.NoError(t, s.Signal(syscall.SIGHUP))
	require.NoError(t, s.mc.Set(&memcache.Item{Key: "a"}))
	s.stop(t, syscall.SIGTERM)
}

func TestServeStopsOnTheShutdownCommand(t *testing.T) {
	t.Parallel()
	s := startServer(t, "-A")
	assert.Empty(t, s.ask(t, "shutdown\r\n"))
	s.Finish()
}

// runCommand runs the test binary as the swapcache command, and returns what it printed.
func runCommand(t *testing.T, args ...string) (string, error) {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), self, args...)
	cmd.Env = append(os.Environ(), asCommand+"=1")
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestServeRunsAsADaemon(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "daemon") // not under t.TempDir, which the other user could not reach
	require.NoError(t, err)
	defer os.RemoveAll(dir)
	require.NoError(t, os.Chmod(dir, 0o777))
	pidFile := filepath.Join(dir, "pid")
	out, err := runCommand(t, "serve", "-d", "-m", "8", "-p", "0", "-u", "nobody", "-l", "127.0.0.1", "-P", pidFile)
	require.NoError(t, err, out)
	text, err := os.ReadFile(pidFile)
	require.NoError(t, err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	require.NoError(t, err)
	daemon, err := os.FindProcess(pid)
	require.NoError(t, err)
	defer func() { _ = daemon.Kill() }() // it should have ended

	_, address, _ := strings.Cut(strings.TrimSpace(out), listeningOn)
	assert.Contains(t, server{address: address}.ask(t, "stats\r\n"), fmt.Sprintf("STAT pid %d\r\n", pid))
	info, err := os.Stat(pidFile)
	require.NoError(t, err)
	assert.NotZero(t, info.Sys().(*syscall.Stat_t).Uid, "it is not root")

	out, err = runCommand(t, "serve", "-d", "-m8", "-l", address, "-P", pidFile)
	require.Error(t, err)
	assert.Contains(t, out, "address already in use")
	assert.FileExists(t, pidFile)

	require.NoError(t, daemon.Signal(syscall.SIGTERM))
	assert.Eventually(t, func() bool { _, err := os.Stat(pidFile); return err != nil }, testkit.Hang, time.Millisecond)
}

// serveWithLimit takes a resource and its limit, and serves with the other arguments as a user who cannot raise it.
// It prints its log and its error.
func serveWithLimit(args []string) error {
	resource, errResource := strconv.Atoi(args[0])
	limit, errLimit := strconv.ParseUint(args[1], 10, 64)
	err := errors.Join(errResource, errLimit, syscall.Setrlimit(resource, &syscall.Rlimit{Cur: limit, Max: limit}))
	if err == nil && os.Geteuid() == 0 {
		err = becomeUser("nobody")
	}
	if err == nil {
		run(context.Background(), append([]string{"serve", "-p0", "-m4"}, args[2:]...), os.Stdout, os.Stdout)
	}
	return err
}

// lineWith skips to the child's next line that has the text.
func lineWith(child *testkit.Child, text string) string {
	for {
		if line := child.Line(); strings.Contains(line, text) {
			return line
		}
	}
}

func TestServeTakesNoMoreClientsThanItHasFilesFor(t *testing.T) {
	t.Parallel()
	refused := testkit.Start(t, "serve, limited", unix.RLIMIT_NOFILE, 256, "-c", 1024)
	assert.Contains(t, refused.Line(), "-c 1024 needs 1088 open files, but the limit is 256")

	lowered := testkit.Start(t, "serve, limited", unix.RLIMIT_NOFILE, 80)
	assert.Contains(t, lowered.Line(), "connections=16")
	s := server{address: strings.TrimPrefix(lineWith(lowered, listeningOn), listeningOn)}
	for range 16 {
		conn, err := net.Dial("tcp", s.address)
		require.NoError(t, err)
		defer conn.Close()
	}
	assert.ErrorContains(t, newClient(t, s.address).Ping(), "Too many open connections")
}

func TestServeLogsHowLittleIsLocked(t *testing.T) {
	t.Parallel()
	assert.Regexp(t, `raise ulimit -l" locked="(64 KiB|0 B)" of="4.0 MiB"`, testkit.Start(t, "serve, limited", unix.RLIMIT_MEMLOCK, 64<<10).Line())
	assert.Contains(t, testkit.Start(t, "serve, limited", unix.RLIMIT_MEMLOCK, 64<<10, "-k").Line(), "RLIMIT_MEMLOCK is 64")
}

// addressOnly is a listener that listens nowhere.
type addressOnly struct {
	net.Listener
	address net.Addr
}

func (a addressOnly) Addr() net.Addr { return a.address }

func TestServeWarnsOfAnUnprotectedAddressBeyondLoopback(t *testing.T) {
	tcp := func(ip string) net.Addr { return &net.TCPAddr{IP: net.ParseIP(ip), Port: 11211} }
	for _, test := range []struct {
		address      net.Addr
		useTLS       bool
		passwordFile string
		warnings     int
	}{
		{address: tcp("0.0.0.0"), warnings: 1}, {address: tcp("::"), warnings: 1}, {address: tcp("192.0.2.1"), warnings: 1},
		{address: tcp("192.0.2.1"), useTLS: true}, {address: tcp("192.0.2.1"), passwordFile: "users"},
		{address: tcp("127.0.0.2")}, {address: tcp("::1")}, {address: &net.UnixAddr{Name: "socket"}},
	} {
		var log testkit.Transcript
		config := serveConfig{passwordFile: test.passwordFile}
		config.warnOfExposure([]listener{{addressOnly{address: test.address}, test.useTLS}}, slog.New(slog.NewTextHandler(&log, nil)))
		assert.Equal(t, test.warnings, log.Count("beyond loopback"), "%+v", test)
	}
}

func TestServeNeedsALoginWithAPasswordFile(t *testing.T) {
	file := filepath.Join(t.TempDir(), "users")
	assert.Contains(t, runs(t, 1, "serve", "-p0", "-Y", file), "no such file")
	require.NoError(t, os.WriteFile(file, []byte("ann:sesame\n"), 0o600))
	whileServing(t, "-m4 --auth-file="+file, func(s server) {
		assert.Equal(t, "CLIENT_ERROR unauthenticated\r\nSTORED\r\nEND\r\n", s.ask(t, "get a\r\nset a 0 0 10\r\nann sesame\r\nget a\r\n"))
	})
}
