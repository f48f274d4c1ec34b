package memalloc_test

import (
	"fmt"
	"log"
	"os"

	"github.com/swapcache/swapcache/memalloc"
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func Example() {
	a, err := memalloc.New(memalloc.Options{Memory: 16 << 20})
	check(err)
	defer a.Close()

	block, err := a.Alloc(5)
	check(err)
	copy(a.Bytes(block), "hello")
	fmt.Println(string(a.Bytes(block)))
	fmt.Println(a.Free(block))
	// Output:
	// hello
	// <nil>
}

func ExamplePoolOf() {
	a, err := memalloc.New(memalloc.Options{Memory: 16 << 20})
	check(err)
	defer a.Close()

	type point struct{ X, Y float64 }
	points, err := memalloc.NewPoolOf[point](a, "points")
	check(err)
	p, block, err := points.New()
	check(err)
	p.X = 3
	fmt.Println(*points.At(block))
	check(a.Free(block))

	_, err = memalloc.NewPoolOf[struct{ Name string }](a, "people")
	fmt.Println(err != nil)
	// Output:
	// {3 0}
	// true
}

func ExampleLocal() {
	a, err := memalloc.New(memalloc.Options{Memory: 16 << 20})
	check(err)
	defer a.Close()

	local := a.Local()
	defer local.Flush()
	for range 1000 {
		block, err := local.Alloc(20)
		check(err)
		check(local.Free(block))
	}
	// Output:
}

func ExampleAllocator_SetDefragment() {
	a, err := memalloc.New(memalloc.Options{Memory: 16 << 20})
	check(err)
	defer a.Close()
	check(a.SetDefragment(true))
	check(a.SetReserve(0))

	block, err := a.Alloc(100)
	check(err)
	check(a.Free(block))
	stats, err := a.Stats()
	check(err)
	fmt.Println(len(stats.Classes), "classes have memory")
	// Output: 0 classes have memory
}

// This sums a column of ten times the RAM.
func ExampleOwner() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	a, err := memalloc.New(memalloc.Options{Memory: 8 << 20, Dir: dir, Disk: 128 << 20})
	check(err)
	defer a.Close()
	owner, err := a.Owner("prices")
	check(err)

	column := make([]memalloc.Chunk, 320)
	for i := range column {
		column[i], err = owner.Alloc(256 << 10)
		check(err)
		check(owner.Write(column[i], func(data []byte) error {
			values, err := memalloc.As[int64](data)
			for j := range values {
				values[j] = int64(i*len(values) + j)
			}
			return err
		}))
	}

	var sum int64
	check(owner.Scan(column, func(_ int, data []byte) error {
		values, err := memalloc.As[int64](data)
		for _, v := range values {
			sum += v
		}
		return err
	}))
	fmt.Println(sum)
	// Output: 54975576145920
}

func ExampleArena() {
	a, err := memalloc.New(memalloc.Options{Memory: 16 << 20})
	check(err)
	defer a.Close()
	arena, err := a.Arena("log")
	check(err)
	write := func(text string) memalloc.Extent {
		e, err := arena.Alloc(len(text))
		check(err)
		copy(arena.Bytes(e), text)
		return e
	}

	old, kept := write("old"), write("kept")
	check(arena.Commit())
	write("undone")
	check(arena.Rollback())
	check(arena.Free(old))
	check(arena.Compact(func(from, to memalloc.Extent) {
		if from == kept {
			kept = to
		}
	}))
	for e, err := range arena.All() {
		check(err)
		fmt.Println(string(arena.Bytes(e)), e == kept)
	}
	// Output: kept true
}
