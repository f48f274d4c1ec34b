package typed_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/typed"
)

func Example() {
	cache, err := swapcache.Open(swapcache.Options{Memory: 16 << 20})
	if err != nil {
		log.Panic(err)
	}
	defer cache.Close()
	type point struct{ X, Y int }
	points, err := typed.New(cache.Kind(), typed.Options[point]{Codec: typed.JSON[point](), Decoded: 1 << 20})
	if err != nil {
		log.Panic(err)
	}
	defer points.Close()

	for range 2 {
		fmt.Println(points.GetOrLoad(context.Background(), "origin", func(context.Context) (point, time.Duration, error) {
			fmt.Println("loading")
			return point{1, 2}, time.Minute, nil
		}))
	}
	// Output:
	// loading
	// {1 2} <nil>
	// {1 2} <nil>
}
