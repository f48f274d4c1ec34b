package main

import (
	"context"
	"net"
	"testing"

	gomemcache "github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/cli/memcache"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/metrics"
)

// storeThroughServer serves a cache until the test ends, and has a client set the items.
func storeThroughServer(t *testing.T, cache *swapcache.Cache, items ...*gomemcache.Item) {
	t.Helper()
	server, err := memcache.New(cache, memcache.Options{})
	require.NoError(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go server.Serve(l)
	t.Cleanup(func() { server.Shutdown(context.Background()) })
	client := gomemcache.New(l.Addr().String())
	client.Timeout = testkit.Hang
	defer client.Close()
	for _, it := range items {
		require.NoError(t, client.Set(it))
	}
}

func TestGetPrintsOnlyTheDataOfAServersItem(t *testing.T) {
	const likeAHeader = "\xffmc\x01abcd, and more"
	cache, file := running(t)
	storeThroughServer(t, cache, &gomemcache.Item{Key: "flagged", Value: []byte("data"), Flags: 7}, &gomemcache.Item{Key: "odd", Value: []byte(likeAHeader)})
	assert.Equal(t, "data", runs(t, 0, "get", file, "flagged"))
	assert.Equal(t, likeAHeader, runs(t, 0, "get", file, "odd"))
	assert.Equal(t, "data", string(decode[kv.Entry](t, "get", file, "flagged").Value))
	stored, err := cache.Get(nil, []byte("flagged"))
	require.NoError(t, err)
	assert.Equal(t, string(stored), runs(t, 0, "get", "-raw", file, "flagged"))

	other, err := cache.Store().CreateKind("other", kv.KindOptions{})
	require.NoError(t, err)
	require.NoError(t, other.Set([]byte("k"), []byte(likeAHeader)))
	assert.Equal(t, likeAHeader, runs(t, 0, "get", "-kind", "other", file, "k"), "no server has stored it")
}

func TestEveryCommandGivesTheSameCount(t *testing.T) {
	cache, file := running(t)
	storeThroughServer(t, cache, &gomemcache.Item{Key: "k", Value: []byte("v")})
	registry, err := metrics.New(cache.Store())
	require.NoError(t, err)
	require.NoError(t, registry.Declare(new(struct {
		Requests metrics.Counter `metric:"requests_total"`
	})))
	const want = 2002
	require.Greater(t, cache.Stats().Entries, int64(want+1), "the store has entries of its own")
	assert.EqualValues(t, want, decode[[]kv.KindInfo](t, "kinds", file)[0].Entries)
	assert.EqualValues(t, want, decode[snapshot](t, "stat", file).Entries)
	assert.EqualValues(t, want, decode[frame](t, "top", file, "-n=1", "-interval=1ms").Entries)
	assert.Equal(t, "ok: 2,002 entries\n", runs(t, 0, "check", file))
}
