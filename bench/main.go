// Command bench measures swapcache beside its peers, and prints Markdown tables.
//
// Each store runs each benchmark in a process of its own. The stores take turns,
// round after round, and each figure is the median of the rounds.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"runtime/pprof"
	"slices"
	"strings"
	"time"
)

var (
	only     = flag.String("run", "", "benchmarks to run, separated by commas (default: all)")
	stores   = flag.String("stores", "", "stores to run, separated by commas (default: all)")
	rounds   = flag.Int("rounds", 5, "rounds to take the median of")
	duration = flag.Duration("time", 2*time.Second, "length of each timed phase")
	dir      = flag.String("dir", os.TempDir(), "directory for the stores' files")
	shm      = flag.String("shm", "/dev/shm", "directory for shared stores; it needs 2 GiB")
	traces   = flag.String("traces", "", "directory with the traces, for hit-ratio")
	profile  = flag.String("cpuprofile", "", "write a CPU profile of the last process to this file")
	child    = flag.String("child", "", "internal: run one store here, and print its figures as JSON")
)

// figure is one thing measured.
type figure struct {
	Name  string
	Value float64
	Goal  goal
}

// goal says which way a figure is better.
type goal int

const (
	forInformation goal = iota
	higher
	lower
)

type benchmark struct {
	name, title string
	stores      []string // swapcache first
	once        bool     // it is not timed, so one round will do
	inRAM       bool     // its directory is under -shm
	run         func(store, dir string) ([]figure, error)
}

var benchmarks = []benchmark{
	{name: "ram", title: "RAM: 1M keys, 256 B, 2 goroutines", stores: append(slices.Clone(ramStores), "swapcache+huge"), run: benchRAM},
	{name: "density", title: "256 MiB overfilled with 100 B values", stores: ramStores, once: true, run: benchDensity},
	{name: "tiered", title: "64 MiB of RAM, 1 GiB of 4 KiB values, page cache allowed", stores: []string{"swapcache", "badger", "pebble"}, run: benchTiered},
	{name: "direct", title: "Uniform gets of swapped 4,000 B values, direct I/O, 8 goroutines", stores: []string{"swapcache", "pread"}, run: benchDirect},
	{name: "capacity", title: "64 MiB of RAM, 100 B values, disk to spare", stores: []string{"swapcache"}, once: true, run: benchCapacity},
	{name: "hit-ratio", title: "Hit ratio in percent, RAM only", stores: []string{"swapcache", "lru", "otter", "ristretto"}, once: true, run: benchHitRatio},
	{name: "rss", title: "Peak RSS under mixes of sizes, 64 MiB of RAM", stores: []string{"swapcache"}, once: true, run: benchRSS},
	{name: "shared", title: "2 processes on a shared cache, beside 2 goroutines on a private one: 1M keys, 256 B", stores: []string{"swapcache", "private"}, inRAM: true, run: benchShared},
	{name: "redis", title: "The same, beside 2 unpipelined clients of Redis on a Unix socket", stores: []string{"swapcache", "redis"}, inRAM: true, run: benchShared},
	{name: "counter", title: "A shared counter, beside the Prometheus client's own", stores: []string{"swapcache", "prometheus"}, inRAM: true, run: benchCounter},
	{name: "growth", title: "Time of one Set, as a kind grows to 25M keys", stores: []string{"swapcache"}, inRAM: true, run: benchGrowth},
	{name: "repair", title: "Wait for the lock of a killed process, 256 MiB of RAM", stores: []string{"swapcache"}, inRAM: true, run: benchRepair},
	{name: "alloc", title: "Allocator: each goroutine replaces its 10,000 blocks of 20 B at random (M/s)", stores: []string{"swapcache", "cgo"}, run: benchAlloc},
	{name: "local", title: "The same through a Local, beside a loop in C (M/s)", stores: []string{"swapcache", "glibc", "jemalloc"}, run: benchLocal},
	{name: "replay", title: "Replay of allocations from 4 B to 4 MiB; make also zeroes", stores: []string{"swapcache", "make", "cgo"}, run: benchReplay},
	{name: "fragmentation", title: "RSS ÷ live bytes, after freeing 90% and churning the rest ten times", stores: []string{"swapcache", "swapcache, no defragmenter"}, once: true, run: benchFragmentation},
	{name: "column", title: "Sum of a swapped column of 1 GiB in 64 MiB of RAM, direct I/O", stores: []string{"swapcache", "pread"}, run: benchColumn},
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func chosen(list, name string) bool {
	return list == "" || slices.Contains(strings.Split(list, ","), name)
}

func run() error {
	ran := false
	for _, b := range benchmarks {
		if !chosen(*only, b.name) {
			continue
		}
		ran = true
		if *child != "" {
			return runChild(b)
		}
		if b.name == "hit-ratio" && *traces == "" {
			fmt.Fprintln(os.Stderr, "bench: leaving out hit-ratio, which needs -traces")
			continue
		}
		if err := compare(b); err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
	}
	if !ran {
		return fmt.Errorf("-run %s names no benchmark", *only)
	}
	return nil
}

func compare(b benchmark) error {
	names := slices.DeleteFunc(slices.Clone(b.stores), func(s string) bool { return !chosen(*stores, s) })
	results := map[string][][]figure{}
	for round := 0; round < *rounds && (round == 0 || !b.once); round++ {
		for _, store := range names {
			figures, err := spawn(b, store)
			if err != nil {
				return fmt.Errorf("%s: %w", store, err)
			}
			results[store] = append(results[store], figures)
		}
	}
	if len(results) > 0 {
		printTable(b.title, names, results)
	}
	return nil
}

func spawn(b benchmark, store string) (figures []figure, err error) {
	parent := *dir
	if b.inRAM {
		parent = *shm
	}
	scratch, err := os.MkdirTemp(parent, "swapcache-bench-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	return runProcess(b.name, store, scratch)
}

func runProcess(benchmark, store, dir string) (figures []figure, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(self, append(os.Args[1:], "-run", benchmark, "-child", store, "-dir", dir)...)
	cmd.Stderr = os.Stderr
	if store == "jemalloc" {
		cmd.Env = append(os.Environ(), "LD_PRELOAD="+jemalloc)
	}
	out, err := cmd.Output()
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(out, &figures)
	return figures, err
}

func runChild(b benchmark) error {
	if *profile != "" {
		f, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	figures, err := b.run(*child, *dir)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(figures)
}
