package httpcache

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gregjones/httpcache"
	conformance "github.com/gregjones/httpcache/test"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/adapters/httpstorage"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// fixture is an origin on loopback, and a client that caches its responses.
type fixture struct {
	t      *testing.T
	dir    string
	cache  *swapcache.Cache
	client *http.Client
	origin *httptest.Server
	log    testkit.Transcript

	size     atomic.Int64 // of the origin's bodies, and so also their ETag
	requests atomic.Int64 // that reached the origin
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	f := &fixture{t: t, dir: t.TempDir()}
	f.size.Store(100 << 10)
	f.origin = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.requests.Add(1)
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, f.size.Load()))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(f.body(r.URL.Path)))
	}))
	t.Cleanup(f.origin.Close)
	before := slog.Default()
	slog.SetDefault(slog.New(slog.NewTextHandler(&f.log, nil)))
	t.Cleanup(func() { slog.SetDefault(before) })
	f.open()
	return f
}

func (f *fixture) open() {
	cache, err := swapcache.Open(swapcache.Options{Memory: 4 << 20, Dir: f.dir, Disk: 64 << 20, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(f.t, err)
	f.t.Cleanup(func() { assert.NoError(f.t, cache.Close()) })
	transport := httpcache.NewTransport(httpstorage.New(cache.Kind()))
	transport.Transport = f.origin.Client().Transport
	f.cache, f.client = cache, transport.Client()
}

func (f *fixture) body(path string) []byte { return testkit.Value(len(path), int(f.size.Load())) }

// get checks that the response has the origin's present body, and reports whether it came from the cache.
func (f *fixture) get(path, cacheControl string) (cached bool) {
	f.t.Helper()
	req, err := http.NewRequestWithContext(f.t.Context(), http.MethodGet, f.origin.URL+path, nil)
	require.NoError(f.t, err)
	req.Header.Set("Cache-Control", cacheControl)
	resp, err := f.client.Do(req)
	require.NoError(f.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(f.t, err)
	require.True(f.t, bytes.Equal(f.body(path), body), "the body is not the origin's")
	return resp.Header.Get(httpcache.XFromCache) != ""
}

func TestThePackagesOwnSuite(t *testing.T) {
	conformance.Cache(t, httpstorage.New(newFixture(t).cache.Kind()))
}

func TestResponsesAreSwappedAndOutliveARestart(t *testing.T) {
	const pages = 100 // 2.5 times the memory
	f := newFixture(t)
	getAll := func(cached bool) {
		for n := range pages {
			require.Equal(t, cached, f.get("/"+strings.Repeat("p", n), ""), "page %d", n)
		}
	}
	getAll(false)
	getAll(true)
	assert.Positive(t, f.cache.Stats().DiskHits)
	require.NoError(t, f.cache.Store().Check())
	require.NoError(t, f.cache.Close())
	f.open()
	getAll(true)
	assert.EqualValues(t, pages, f.requests.Load())
}

func TestRevalidationAndDeletion(t *testing.T) {
	f := newFixture(t)
	assert.False(t, f.get("/a", ""))
	assert.True(t, f.get("/a", "max-age=0"), "the origin answers 304")
	assert.EqualValues(t, 2, f.requests.Load())
	f.size.Store(10)
	assert.False(t, f.get("/a", "max-age=0"))
	assert.True(t, f.get("/a", ""))
	assert.False(t, f.get("/a", "no-cache, no-store"))
	assert.Zero(t, f.cache.Stats().Entries)
}

func TestResponseThatIsTooLargeLeavesNoStaleOne(t *testing.T) {
	f := newFixture(t)
	f.get("/a", "")
	f.size.Store(2 << 20)
	assert.False(t, f.get("/a", "no-cache"))
	assert.False(t, f.get("/a", ""))
	for range 2 {
		assert.False(t, f.get("/"+strings.Repeat("long", 20000), ""))
	}
	assert.Empty(t, f.log.String(), "neither is a failure")
}

func TestFailedCacheIsPassedByAndLoggedOnce(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.cache.Close())
	for range 3 {
		assert.False(t, f.get("/secret", ""))
	}
	assert.Equal(t, 1, f.log.Count("swapcache: closed"))
	assert.Zero(t, f.log.Count("secret"))
}
