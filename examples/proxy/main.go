// Command proxy is a caching HTTP proxy for files that never change, such as build outputs. It fetches each file from the
// origin once, as a stream, and serves it and any range of it from a cache that may be far larger than its memory.
//
//	go run ./examples/proxy -origin http://127.0.0.1:9000
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/swapcache/swapcache"
)

type proxy struct {
	cache  *swapcache.Cache
	origin string
}

func (p proxy) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	key := []byte(p.origin + "/" + strings.TrimPrefix(req.URL.RequestURI(), "/"))
	file, err := p.cache.Reader(key)
	status := http.StatusInternalServerError
	if errors.Is(err, swapcache.ErrNotFound) {
		if status, err = p.fetch(req, key); err == nil {
			file, err = p.cache.Reader(key)
		}
	}
	if err != nil {
		http.Error(w, err.Error(), status)
		return
	}
	defer file.Close()
	http.ServeContent(w, req, req.URL.Path, time.Time{}, file)
}

// fetch stores a whole file. If the origin breaks off, nothing is stored. The status is the one to answer a failure with.
func (p proxy) fetch(req *http.Request, url []byte) (status int, err error) {
	get, err := http.NewRequestWithContext(req.Context(), http.MethodGet, string(url), nil)
	if err != nil {
		return http.StatusBadRequest, err
	}
	resp, err := http.DefaultClient.Do(get)
	if err != nil {
		return http.StatusBadGateway, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return max(resp.StatusCode, http.StatusBadRequest), fmt.Errorf("the origin answered %s", resp.Status)
	}
	_, err = p.cache.SetFrom(url, resp.Body, 24*time.Hour)
	return http.StatusBadGateway, err
}

func main() {
	origin := flag.String("origin", "", "the URL that paths are added to")
	listen := flag.String("listen", "127.0.0.1:8080", "the address to listen on")
	dir := flag.String("dir", filepath.Join(os.TempDir(), "swapcache-proxy"), "the cache's directory")
	flag.Parse()
	if *origin == "" {
		log.Fatal("-origin is required")
	}
	cache, err := swapcache.Open(swapcache.Options{Memory: 64 << 20, Dir: *dir, Disk: 8 << 30})
	if err != nil {
		log.Fatal(err)
	}
	err = http.ListenAndServe(*listen, proxy{cache, *origin})
	log.Fatal(errors.Join(err, cache.Close()))
}
