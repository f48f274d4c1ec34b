//go:build interop

package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

func freePort(t *testing.T) int {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}

// startProxy runs twemproxy with the documented configuration, in which only the addresses are changed.
func startProxy(t *testing.T, nodes []server) *memcache.Client {
	t.Helper()
	doc, err := os.ReadFile("../../docs/scaling.md")
	require.NoError(t, err)
	block := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindSubmatch(doc)
	require.NotNil(t, block)
	addresses := []string{fmt.Sprint("127.0.0.1:", freePort(t))}
	for _, node := range nodes {
		addresses = append(addresses, node.address)
	}
	documented, next := regexp.MustCompile(`\d+\.\d+\.\d+\.\d+:\d+`), 0
	require.Len(t, documented.FindAll(block[1], -1), len(addresses))
	config := documented.ReplaceAllFunc(block[1], func([]byte) []byte { next++; return []byte(addresses[next-1]) })
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "config"), config, 0o600))

	proxy := exec.CommandContext(t.Context(), "nutcracker", "-c", filepath.Join(dir, "config"), "-o", filepath.Join(dir, "log"),
		"-p", filepath.Join(dir, "pid"), "-a", "127.0.0.1", "-s", fmt.Sprint(freePort(t)))
	proxy.Stderr, proxy.SysProcAttr = t.Output(), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	require.NoError(t, proxy.Start(), "twemproxy is Debian's nutcracker")
	t.Cleanup(func() { _ = proxy.Wait() })
	mc := newClient(t, addresses[0])
	require.Eventually(t, func() bool { return mc.Set(&memcache.Item{Key: "ready"}) == nil }, testkit.Hang, 10*time.Millisecond)
	return mc
}

const proxiedKeys = 1500

// verifier overwrites keys with numbered generations. A read must give the last one that was acknowledged, or a later one that was sent.
type verifier struct {
	mc              *memcache.Client
	acked, sent     [proxiedKeys]int
	passed, refused atomic.Int64
}

func generation(key, n int) []byte {
	return binary.BigEndian.AppendUint32(testkit.Value(n*proxiedKeys+key, 20000), uint32(n))
}

func (v *verifier) write(key int) error {
	v.sent[key]++
	err := v.mc.Set(&memcache.Item{Key: fmt.Sprint("key:", key), Value: generation(key, v.sent[key]), Flags: uint32(key)})
	if err == nil {
		v.acked[key] = v.sent[key]
	}
	return err
}

// read fails the test for a miss or a wrong value, and returns any other error.
func (v *verifier) read(t *testing.T, key int) error {
	t.Helper()
	it, err := v.mc.Get(fmt.Sprint("key:", key))
	if errors.Is(err, memcache.ErrCacheMiss) {
		t.Errorf("key %d is lost", key)
	}
	if err != nil {
		return err
	}
	n := int(binary.BigEndian.Uint32(it.Value[len(it.Value)-4:]))
	if n < v.acked[key] || n > v.sent[key] || it.Flags != uint32(key) || string(it.Value) != string(generation(key, n)) {
		t.Errorf("key %d is wrong: it claims generation %d, and should have %d to %d", key, n, v.acked[key], v.sent[key])
	}
	return nil
}

func (v *verifier) run(ctx context.Context, t *testing.T) {
	t.Helper()
	for rng := testkit.Rand(t); ctx.Err() == nil && !t.Failed(); {
		if errors.Join(v.write(rng.IntN(proxiedKeys)), v.read(t, rng.IntN(proxiedKeys))) == nil {
			v.passed.Add(1)
		} else {
			v.refused.Add(1)
		}
	}
}

// await waits for a count to rise by 200.
func await(t *testing.T, count *atomic.Int64) {
	t.Helper()
	goal := count.Load() + 200
	require.Eventually(t, func() bool { return count.Load() >= goal || t.Failed() }, testkit.Hang, time.Millisecond)
}

func TestInteropTwemproxy(t *testing.T) {
	for name, r := range restarts {
		t.Run(name, func(t *testing.T) {
			flags := r.flags(t)
			nodes := []server{startServer(t, flags...), startServer(t, r.flags(t)...), startServer(t, r.flags(t)...)}
			v := &verifier{mc: startProxy(t, nodes)}
			for key := range proxiedKeys {
				require.NoError(t, v.write(key))
			}
			ctx, stop := context.WithCancel(t.Context())
			var wg sync.WaitGroup
			defer wg.Wait()
			defer stop()
			wg.Go(func() { v.run(ctx, t) })

			await(t, &v.passed)
			require.Zero(t, v.refused.Load())
			nodes[0].stop(t, r.signal)
			await(t, &v.refused)
			await(t, &v.passed) // the other two go on
			startServer(t, append(flags, "-p", nodes[0].address[strings.LastIndex(nodes[0].address, ":")+1:])...)
			await(t, &v.passed)
			stop()
			wg.Wait()
			for key := 0; key < proxiedKeys && !t.Failed(); key++ {
				require.NoError(t, v.read(t, key))
			}
		})
	}
}
