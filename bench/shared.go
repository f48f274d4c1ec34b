package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/swapcache/swapcache"
)

const (
	sharedKeys      = 1_000_000
	sharedValueSize = 256
	members         = 2
)

// benchShared runs two clients at once. For a shared cache they are child processes, called
// "member 0" and "member 1", whose rates are added up. For the other stores they are goroutines.
func benchShared(name, dir string) ([]figure, error) {
	opts := swapcache.Options{Memory: gib, Shared: filepath.Join(dir, "store")}
	if member, ok := strings.CutPrefix(name, "member "); ok {
		return readAsMember(opts, member)
	}
	var s store
	var err error
	switch name {
	case "redis":
		var r *redisStore
		r, err = startRedis(dir)
		if err == nil {
			s = r
			defer r.stop()
		}
	case "private":
		s, err = openOurs(swapcache.Options{Memory: gib})
	default:
		s, err = openOurs(opts)
	}
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: sharedKeys, valueSize: sharedValueSize}
	d.fill()
	if name != "redis" {
		d.warmUp()
	}
	if name != "swapcache" {
		return sharedFigures(d, members), nil
	}
	var results [members][]figure
	var errs [members]error
	var wg sync.WaitGroup
	for i := range results {
		wg.Go(func() { results[i], errs[i] = runProcess("shared", fmt.Sprint("member ", i), dir) })
	}
	wg.Wait()
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	for i := range results[0] {
		results[0][i].Value += results[1][i].Value
	}
	return results[0], nil
}

func sharedFigures(d dataset, goroutines int) []figure {
	return []figure{
		{"gets, Zipf 0.99 (M/s)", d.mix(goroutines, d.zipf(), 0) / 1e6, higher},
		{"gets, uniform (M/s)", d.mix(goroutines, d.uniform(), 0) / 1e6, higher},
		{"90/10, Zipf 0.99 (M/s)", d.mix(goroutines, d.zipf(), 1) / 1e6, higher},
	}
}

func readAsMember(opts swapcache.Options, member string) ([]figure, error) {
	s, err := openOurs(opts)
	if err != nil {
		return nil, err
	}
	if team.member, err = strconv.ParseUint(member, 10, 64); err != nil {
		return nil, err
	}
	// The barrier is a counter in the shared cache. Each member adds 1, and then polls it by adding 0.
	var meetings int64
	team.meet = func() {
		meetings++
		for delta := int64(1); ; delta = 0 {
			arrivals, err := s.Add([]byte("arrivals"), delta)
			must(err)
			if arrivals >= meetings*members {
				return
			}
			time.Sleep(100 * time.Microsecond)
		}
	}
	d := dataset{store: s, keys: sharedKeys, valueSize: sharedValueSize}
	// Read every key once to fault the pages into this process. The other stores did that while filling.
	d.held()
	return sharedFigures(d, 1), nil
}
