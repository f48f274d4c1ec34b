package fiber

import (
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/adapters/fiberstorage"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// limit is how many requests /limited takes.
const limit = 3

// server is an app of either version. It has the cache middleware on /page/N, the limiter on /limited, and sessions on /session/ACTION.
type server struct {
	serve    func(net.Listener) error
	shutdown func() error
}

// site is a server on loopback, with its cache and a client that keeps cookies.
type site struct {
	t         *testing.T
	newServer func(*fiberstorage.Storage, func(page string) []byte) server
	dir, url  string
	client    *http.Client
	cache     *swapcache.Cache
	stop      func()
	renders   atomic.Int64
}

func eachVersion(t *testing.T, test func(*testing.T, *site)) {
	t.Helper()
	for name, s := range map[string]*site{"v2": {newServer: newV2}, "v3": {newServer: newV3}} {
		t.Run(name, func(t *testing.T) {
			jar, err := cookiejar.New(nil)
			require.NoError(t, err)
			s.t, s.dir, s.client = t, t.TempDir(), &http.Client{Jar: jar, Transport: new(http.Transport), Timeout: testkit.Hang}
			s.start()
			defer func() { s.stop() }()
			test(t, s)
		})
	}
}

func page(n int) []byte { return testkit.Value(n, 100<<10) }

func (s *site) start() {
	s.cache = open(s.t, s.dir)
	app := s.newServer(fiberstorage.New(s.cache.Kind()), func(name string) []byte {
		s.renders.Add(1)
		n, _ := strconv.Atoi(name)
		return page(n)
	})
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(s.t, err)
	served := make(chan error, 1)
	go func() { served <- app.serve(l) }()
	s.url = "http://" + l.Addr().String()
	s.stop = func() {
		s.client.CloseIdleConnections()
		assert.NoError(s.t, app.shutdown())
		assert.NoError(s.t, <-served)
		assert.NoError(s.t, s.cache.Store().Check())
		assert.NoError(s.t, s.cache.Close())
	}
}

// restart replaces the app and the cache, so that only the directory carries anything over.
func (s *site) restart() {
	s.stop()
	s.start()
}

func (s *site) get(path string, wantStatus int) string {
	s.t.Helper()
	resp, err := s.client.Get(s.url + path)
	require.NoError(s.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(s.t, err)
	require.Equal(s.t, wantStatus, resp.StatusCode, "%.200s", body)
	return string(body)
}

func TestCachedResponsesComeBackFromDisk(t *testing.T) {
	eachVersion(t, func(t *testing.T, s *site) {
		t.Helper()
		const pages = 100 // 2.5 times the memory
		for range 2 {
			for n := range pages {
				same := string(page(n)) == s.get("/page/"+strconv.Itoa(n), http.StatusOK)
				require.True(t, same, "page %d", n)
			}
		}
		assert.EqualValues(t, pages, s.renders.Load())
		assert.Positive(t, s.cache.Stats().DiskHits)
	})
}

func TestSessionOutlivesARestartUntilItIsDestroyed(t *testing.T) {
	eachVersion(t, func(t *testing.T, s *site) {
		t.Helper()
		assert.Equal(t, "1", s.get("/session/visit", http.StatusOK))
		s.restart()
		assert.Equal(t, "2", s.get("/session/visit", http.StatusOK))
		s.get("/session/end", http.StatusOK)
		assert.Zero(t, s.cache.Stats().Entries)
		assert.Equal(t, "1", s.get("/session/visit", http.StatusOK))
	})
}

func TestRateLimitOutlivesARestart(t *testing.T) {
	eachVersion(t, func(t *testing.T, s *site) {
		t.Helper()
		for range limit {
			s.get("/limited", http.StatusOK)
		}
		s.restart()
		s.get("/limited", http.StatusTooManyRequests)
	})
}
