//go:build interop

package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

// Debian's Python modules are installed for this interpreter, which need not be the first on the path.
const python = "/usr/bin/python3"

// tool runs another project's program, and returns what it printed.
func tool(t *testing.T, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Hang)
	defer cancel()
	out, err := exec.CommandContext(ctx, args[0], args[1:]...).CombinedOutput()
	require.NoError(t, err, "%v, which .ci/run installs\n%s", args, out)
	return string(out)
}

// script runs one of the scripts in testdata/clients against the server.
func (s server) script(t *testing.T, interpreter, name string, args ...string) string {
	t.Helper()
	host, port, err := net.SplitHostPort(s.address)
	require.NoError(t, err)
	return tool(t, slices.Concat([]string{interpreter, filepath.Join("testdata", "clients", name), host, port}, args)...)
}

func TestInteropMemccapable(t *testing.T) {
	s := startServer(t)
	host, port, err := net.SplitHostPort(s.address)
	require.NoError(t, err)
	for _, protocol := range []string{"-a", "-b"} {
		assert.Contains(t, tool(t, "memccapable", protocol, "-v", "-t", "30", "-h", host, "-p", port), "All tests passed")
	}
	s.stop(t, syscall.SIGTERM)
}

func TestInteropClients(t *testing.T) {
	for name, interpreter := range map[string]string{"memcached.php": "php", "dalli.rb": "ruby", "with_pylibmc.py": python, "with_pymemcache.py": python} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t)
			assert.Equal(t, "ok\n", s.script(t, interpreter, name))
			s.stop(t, syscall.SIGTERM)
		})
	}
}

func TestInteropPHPSessions(t *testing.T) {
	s := startServer(t)
	for _, visit := range []int{1, 2, 3, 1} { // the third ends the session
		assert.Equal(t, fmt.Sprintf("visit %d\n", visit), s.script(t, "php", "session.php"))
	}
	s.stop(t, syscall.SIGTERM)
}

func TestInteropLogin(t *testing.T) {
	users := filepath.Join(t.TempDir(), "users")
	require.NoError(t, os.WriteFile(users, []byte("ann:sesame\n"), 0o600))
	s := startServer(t, "-Y", users)
	assert.Contains(t, s.script(t, "ruby", "dalli.rb", "ann", "sesame"), "ok\n")
	assert.Equal(t, "ok\n", s.script(t, "php", "memcached.php", "ann", "sesame"))
	s.stop(t, syscall.SIGTERM)
}

func TestInteropTLS(t *testing.T) {
	id := newIdentity(t)
	s := startServer(t, "-Z", "-o", "ssl_chain_cert="+id.file)
	assert.Equal(t, "ok\n", s.script(t, python, "with_pymemcache.py", id.file))
	s.stop(t, syscall.SIGTERM)
}

func TestInteropDumpTools(t *testing.T) {
	const memcachedTool = "/usr/share/memcached/scripts/memcached-tool"
	from, to := startServer(t, "-dir", t.TempDir(), "-disk", "64m"), startServer(t, "-m64")
	var keys []string
	for i := range 3000 { // more than its RAM holds
		keys = append(keys, fmt.Sprint("100%/key:", i))
		require.NoError(t, from.mc.Set(&memcache.Item{Key: keys[i], Value: testkit.Value(i, 4000), Flags: uint32(i % 2), Expiration: int32(i % 3 * 1000)}))
	}
	assert.ElementsMatch(t, keys, strings.Fields(tool(t, "memcdump", "--servers="+from.address)))
	assert.Equal(t, len(keys), strings.Count(tool(t, memcachedTool, from.address, "keys"), "key="))
	for mode, want := range map[string]string{"sizes": `\n +4\d\d\d +\d+`, "display": `\n +1 +\d\.\dK .* 3000 `, "stats": `curr_items +3000`, "settings": `maxconns +1024`} {
		assert.Regexp(t, want, tool(t, memcachedTool, from.address, mode))
	}

	_, dump, _ := strings.Cut(tool(t, memcachedTool, from.address, "dump"), "\n") // after its greeting
	require.Equal(t, strings.Repeat("STORED\r\n", len(keys)), to.ask(t, dump))
	items, err := to.mc.GetMulti(keys)
	require.NoError(t, err)
	for i, key := range keys {
		require.Equal(t, testkit.Value(i, 4000), items[key].Value)
		require.EqualValues(t, i%2, items[key].Flags)
	}
	assert.Equal(t, len(keys)/3, strings.Count(to.ask(t, "lru_crawler metadump all\r\n"), "exp=-1"))
}
