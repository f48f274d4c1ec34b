package fiber

import (
	"context"
	"strings"
	"testing"
	"time"

	fiber2 "github.com/gofiber/fiber/v2"
	fiber3 "github.com/gofiber/fiber/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/adapters/fiberstorage"
	"github.com/swapcache/swapcache/kv"
)

var (
	_ fiber2.Storage = (*fiberstorage.Storage)(nil)
	_ fiber3.Storage = (*fiberstorage.Storage)(nil)
)

func open(t *testing.T, dir string) *swapcache.Cache {
	t.Helper()
	cache, err := swapcache.Open(swapcache.Options{Memory: 4 << 20, Dir: dir, Disk: 64 << 20, DefaultTTL: time.Hour})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, cache.Close()) })
	return cache
}

func expect(t *testing.T, s *fiberstorage.Storage, key string, want []byte) {
	t.Helper()
	got, err := s.GetWithContext(t.Context(), key)
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestAbsentAndEmptyAreNoErrors(t *testing.T) {
	s := fiberstorage.New(open(t, t.TempDir()).Kind())
	for _, key := range []string{"", "absent", strings.Repeat("k", 70000)} {
		expect(t, s, key, nil)
		require.NoError(t, s.Delete(key))
	}
	require.NoError(t, s.Set("", []byte("v"), 0))
	require.NoError(t, s.Set("k", []byte("v"), 0))
	require.NoError(t, s.Set("k", nil, 0))
	expect(t, s, "k", []byte("v"))
}

func TestExpiry(t *testing.T) {
	cache := open(t, t.TempDir())
	s := fiberstorage.New(cache.Kind())
	expiryAfterSet := func(ttl time.Duration) time.Time {
		require.NoError(t, s.Set("k", []byte("v"), ttl))
		info, err := cache.Stat([]byte("k"))
		require.NoError(t, err)
		return info.Expires
	}
	assert.WithinDuration(t, time.Now().Add(24*time.Hour), expiryAfterSet(24*time.Hour), time.Hour)
	assert.Zero(t, expiryAfterSet(0), "the cache's default does not apply")
	require.NoError(t, s.Set("k", []byte("v"), -time.Second))
	expect(t, s, "k", nil)
}

func TestResetAndCloseLeaveTheRestOfTheCache(t *testing.T) {
	cache := open(t, t.TempDir())
	kind, err := cache.Store().CreateKind("sessions", kv.KindOptions{Kept: true})
	require.NoError(t, err)
	s, rest := fiberstorage.New(kind), fiberstorage.New(cache.Kind())
	require.NoError(t, s.Set("k", []byte("session"), 0))
	require.NoError(t, rest.Set("k", []byte("other"), 0))
	require.NoError(t, s.ResetWithContext(t.Context()))
	expect(t, s, "k", nil)
	require.NoError(t, s.Close())
	expect(t, rest, "k", []byte("other"))
}

func TestFailuresAreReturnedAndChangeNothing(t *testing.T) {
	cache := open(t, t.TempDir())
	s := fiberstorage.New(cache.Kind())
	require.NoError(t, s.Set("k", []byte("v"), 0))
	require.ErrorIs(t, s.Set("k", make([]byte, 2<<20), 0), swapcache.ErrTooLarge)

	callAll := func(ctx context.Context, want error) {
		_, errGet := s.GetWithContext(ctx, "k")
		for _, err := range []error{errGet, s.SetWithContext(ctx, "k", []byte("w"), 0), s.DeleteWithContext(ctx, "k"), s.ResetWithContext(ctx)} {
			require.ErrorIs(t, err, want)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	callAll(ended, context.Canceled)
	expect(t, s, "k", []byte("v"))
	require.NoError(t, cache.Close())
	callAll(t.Context(), swapcache.ErrClosed)
}
