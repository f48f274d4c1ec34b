package main

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

func TestProxyServesRangesOfAFileLargerThanItsMemory(t *testing.T) {
	file := testkit.Value(1, 10*testkit.MiB)
	var fetches atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		fetches.Add(1)
		switch req.URL.Path {
		case "/file":
			_, _ = w.Write(file)
		case "/cut":
			w.Header().Set("Content-Length", strconv.Itoa(len(file)))
			_, _ = w.Write(file[:len(file)/2])
		default:
			http.NotFound(w, req)
		}
	}))
	defer origin.Close()
	cache, err := swapcache.Open(swapcache.Options{Memory: 4 * testkit.MiB, Dir: t.TempDir(), Disk: 64 * testkit.MiB, Scratch: true})
	require.NoError(t, err)
	defer cache.Close()
	front := httptest.NewServer(proxy{cache, origin.URL})
	defer front.Close()

	get := func(path, ranges string) (int, []byte) {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, front.URL+path, nil)
		require.NoError(t, err)
		req.Header.Set("Range", ranges)
		resp, err := front.Client().Do(req)
		require.NoError(t, err)
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		return resp.StatusCode, body
	}
	for ranges, want := range map[string][]byte{"bytes=5000000-5000099": file[5000000:5000100], "bytes=-70000": file[len(file)-70000:], "bytes=1-": file[1:]} {
		status, body := get("/file", ranges)
		assert.Equal(t, http.StatusPartialContent, status)
		assert.True(t, bytes.Equal(want, body), ranges)
	}
	status, body := get("/file", "")
	assert.Equal(t, http.StatusOK, status)
	assert.True(t, bytes.Equal(file, body))
	status, _ = get("/file", "bytes=99999999-")
	assert.Equal(t, http.StatusRequestedRangeNotSatisfiable, status)
	assert.EqualValues(t, 1, fetches.Load())

	status, _ = get("/absent", "")
	assert.Equal(t, http.StatusNotFound, status)
	status, _ = get("/cut", "")
	assert.Equal(t, http.StatusBadGateway, status)
	assert.EqualValues(t, 1, cache.Stats().Entries)
	assert.NoError(t, cache.Store().Check())
}
