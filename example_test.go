package swapcache_test

import (
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/swapcache/swapcache"
)

func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)

	cache, err := swapcache.Open(swapcache.Options{Memory: 64 << 20, Dir: dir, Disk: 1 << 30})
	if err != nil {
		log.Panic(err)
	}
	defer cache.Close()

	if err := cache.SetWithTTL([]byte("greeting"), []byte("hello"), time.Hour); err != nil {
		log.Panic(err)
	}
	value, err := cache.Get(nil, []byte("greeting"))
	fmt.Println(string(value), err)

	_, err = cache.Get(value[:0], []byte("farewell"))
	fmt.Println(errors.Is(err, swapcache.ErrNotFound))
	// Output:
	// hello <nil>
	// true
}
