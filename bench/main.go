// Command bench measures swapcache beside its peers, and prints Markdown tables.
// With -write it also puts each one, and its chart, into the page that holds it:
// docs/performance.md or bench/RESULTS.md.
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
	"runtime/pprof"
	"slices"
	"strings"
	"time"
)

var (
	only     = flag.String("run", "", "benchmarks to run, separated by commas (default: all but soak)")
	stores   = flag.String("stores", "", "stores to run, by their column headings, separated by commas alone; swapcache always means the first column (default: all)")
	shape    = flag.String("shape", "", "shapes to run, such as \"4 KiB\", separated by commas (default: all)")
	rounds   = flag.Int("rounds", 3, "rounds to take the median of")
	duration = flag.Duration("time", 400*time.Millisecond, "length of each timed phase; the wide grids take half")
	dir      = flag.String("dir", os.TempDir(), "directory for the stores' files")
	shm      = flag.String("shm", "/dev/shm", "directory for shared stores; it needs 4 GiB")
	traces   = flag.String("traces", "", "directory with the traces, for the hit ratios and the production mix")
	write    = flag.Bool("write", false, "rewrite the sections and charts of the benchmarks that run, in whichever page holds each")
	repo     = flag.String("repo", "..", "root of the repository whose pages -write rewrites")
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
	stores      []string // the first is the subject, which the ratios compare with the best peer
	once        bool     // run one round only, because it measures no speed, or is slow and has no peer
	inRAM       bool     // put its files under -shm rather than -dir
	needsTraces bool     // leave it out unless -traces is given
	run         func(store, dir string) ([]figure, error)

	shapes       []string // its cases, such as sizes of value; each runs in a child process, which gets it as -shape
	chartColumns int      // groups of bars across its chart; 0 for no chart
}

var benchmarks = []benchmark{
	{name: "ram", title: "RAM: 1M keys, 256 B, 2 goroutines", stores: withNormalPages, run: benchRAM, chartColumns: 2},
	{name: "sizes", title: "RAM: sizes of value, uniform keys, 2 goroutines", stores: ramStores, shapes: []string{"32 B", "256 B", "4 KiB", "64 KiB", "1 MiB", productionMix}, run: benchSizes, chartColumns: 2},
	{name: "goroutines", title: "RAM: 1 to 64 goroutines, 500k keys, 256 B, Zipf 0.99", stores: ramStores, run: benchGoroutines, chartColumns: 2},
	{name: "hot-key", title: "RAM: a single hot key, 256 B", stores: ramStores, run: benchHotKey, chartColumns: 2},
	{name: "ttl", title: "RAM: entries with a TTL, 500k keys, 256 B, Zipf 0.99, 2 goroutines", stores: []string{"swapcache", "ristretto", "otter", "freecache"}, run: benchTTL, chartColumns: 3},
	{name: "evicting", title: "RAM: 32 MiB, full and evicting, Zipf 0.99, 2 goroutines", stores: ramStores, shapes: []string{"256 B", "4 KiB"}, run: benchEvicting},
	{name: "full-ram", title: "RAM: 128 MiB, filling and full, text keys of 30 B, values of 64 to 448 B, 2 goroutines", stores: ramStores, shapes: []string{firstFill, newKeysWhenFull, getOrSet}, run: benchFullRAM},
	{name: "scale", title: "RAM: 1, 10 and 100 times the entries, 32 B, uniform keys, 1 goroutine", stores: withNormalPages, shapes: []string{"20k", "200k", "2M"}, run: benchScale, chartColumns: 2},
	{name: "density", title: "256 MiB overfilled with 100 B values", stores: ramStores, once: true, run: benchDensity},
	{name: "tiered", title: "64 MiB of RAM, 1 GiB of 4 KiB values, all in the page cache except on default options", stores: []string{buffered, "badger", "pebble", defaultOptions}, run: benchTiered},
	{name: "tiered-sizes", title: "32 MiB of RAM, other sizes of value, all in the page cache", stores: []string{buffered, "badger", "pebble"}, shapes: []string{"256 B", "64 KiB", "1 MiB"}, run: benchTieredSizes},
	{name: "latency", title: "Time of a RAM hit while swapping and compaction run flat out, beside idle", stores: []string{"swapcache", "idle"}, run: benchLatency, chartColumns: 3},
	{name: "overwrite", title: "Steady overwrites with the disk 70% live", stores: []string{buffered}, shapes: []string{"256 B", "4 KiB", "64 KiB", "1 MiB"}, once: true, run: benchOverwrite},
	{name: "flushed", title: "Overwrites of flushed keys that are still in RAM, beside keys with no disk copy", stores: []string{flushedKeys, "no disk copy"}, run: benchFlushed},
	{name: "swapped-writes", title: "Overwrites and deletes of swapped keys, beside sets of new keys: 1,000 B, direct I/O", stores: []string{"swapcache", newKeys}, shapes: []string{"overwrites", "deletes"}, run: benchSwappedWrites},
	{name: "restart", title: "Restarts, with direct I/O", stores: []string{"swapcache"}, shapes: []string{"500k × 16 kB", "10M × 1 KiB", "2.5M × 100 B"}, run: benchRestart},
	{name: "durable-fill", title: "Filling a durable cache with new keys, beside the default: 128 MiB of RAM, direct I/O, 2 goroutines", stores: []string{durable, "default"}, run: benchDurableFill},
	{name: "durable-writes", title: "Overwrites of swapped keys in a durable cache, beside a bare write and sync for each: 1,000 B", stores: []string{durable, bareSync}, run: benchDurableWrites},
	{name: "terabyte", title: "Sets that swap, with 16 GiB of RAM and 1 TiB of disk, beside a hundredth of each: 1,000 B, 2 goroutines", stores: []string{"swapcache", "a hundredth"}, run: benchTerabyte},
	{name: "direct", title: "Uniform gets of swapped 4,000 B values, direct I/O, 8 goroutines", stores: []string{"swapcache", "pread"}, run: benchDirect},
	{name: "direct-large", title: "Uniform gets of swapped 1 MiB values, direct I/O, 4 goroutines", stores: []string{"swapcache", "pread"}, run: benchDirectLarge},
	{name: "stream", title: "A 1 GiB object through 32 MiB of RAM, beside bare sequential direct I/O of 1 MiB at a time", stores: []string{"swapcache", bareFileName}, run: benchStream},
	{name: "ranges", title: "Ranges of a 1 GiB object: 32 MiB of RAM, direct I/O, 8 goroutines", stores: []string{"swapcache", "pread"}, run: benchRanges},
	{name: "compress", title: "Values of 8,000 B with Compress, beside the default: 32 MiB of RAM, direct I/O", stores: []string{compressed, "default"}, shapes: []string{jsonValues, randomValues}, run: benchCompress},
	{name: "crowd", title: "Uniform gets of swapped 4,000 B values, direct I/O, 5,000 goroutines", stores: []string{"swapcache"}, run: benchCrowd},
	{name: "workloads", title: "Production-like workloads on twice the data that fits: 32 MiB of RAM, 512 MiB of disk, direct I/O, 16 goroutines", stores: []string{"swapcache"}, shapes: []string{"cluster 4", "cluster 13", "cluster 14", "cluster 37"}, run: benchWorkloads},
	{name: "serial", title: "Share of a full cache's CPU time that one core at a time has to do: 256 MiB of RAM, Zipf 0.9, 2 goroutines", stores: []string{"swapcache"}, shapes: []string{"RAM only: new keys", "RAM only: get-or-set", "with a disk: new keys", "with a disk: get-or-set", "with a disk: 90/10"}, inRAM: true, run: benchSerial},
	{name: "batch", title: "A batch of 32 swapped keys, direct I/O, 1 goroutine", stores: []string{"swapcache", "one by one"}, run: benchBatch},
	{name: "typed", title: "Hot reads of a struct of 1 KiB in JSON, 2 goroutines", stores: []string{"swapcache", "decoding"}, run: benchTyped},
	{name: "capacity", title: "64 MiB of RAM, 100 B values, disk to spare", stores: []string{buffered}, once: true, run: benchCapacity},
	{name: "hit-ratio", title: "Hit ratio in percent, RAM only", stores: []string{"swapcache", "lru", "otter", "ristretto"}, once: true, needsTraces: true, run: benchHitRatio},
	{name: "full-disk", title: "Hit ratio in percent, with the disk full", stores: []string{"swapcache", "lru", "otter"}, once: true, needsTraces: true, run: benchFullDisk},
	{name: "rss", title: "Peak RSS under mixes of sizes, 64 MiB of RAM", stores: []string{"swapcache"}, once: true, run: benchRSS},
	{name: "shared", title: "2 processes on a shared cache, beside 2 goroutines on a private one: 1M keys, 256 B", stores: []string{"swapcache", "private"}, inRAM: true, run: benchShared},
	{name: "redis", title: "2 processes on a shared cache, beside 2 unpipelined clients of Redis on a Unix socket", stores: []string{"swapcache", "redis"}, inRAM: true, run: benchShared},
	{name: "memcached", title: "swapcache serve, beside memcached with extstore: 64 MiB of RAM, 4 GiB of disk, 4 KiB values", stores: []string{buffered, defaultOptions, "memcached"}, run: benchMemcached},
	{name: "multiget-ram", title: "swapcache serve, beside memcached: gets of 32 keys from 2 connections, 200 B values in RAM", stores: []string{"swapcache", "memcached"}, run: benchMultigetRAM},
	{name: "multiget-disk", title: "swapcache serve: gets of 32 swapped keys from 2 connections, 4,000 B values, beside bare direct reads from 16 goroutines", stores: []string{"swapcache", "pread"}, run: benchMultigetDisk},
	{name: "counter", title: "A shared counter, beside the Prometheus client's own", stores: []string{"swapcache", "prometheus"}, inRAM: true, run: benchCounter},
	{name: "growth", title: "Time of one Set, as a kind grows to 25M keys", stores: []string{"swapcache"}, once: true, inRAM: true, run: benchGrowth},
	{name: "repair", title: "Longest wait of a write after a kill", stores: []string{"swapcache", "a tenth"}, once: true, inRAM: true, run: benchRepair},
	{name: "alloc", title: "Allocator: each goroutine replaces its 10,000 blocks of 20 B at random (M/s)", stores: []string{"swapcache", "cgo"}, run: benchAlloc},
	{name: "local", title: "Allocator: the same replacements through a Local, beside a loop in C (M/s)", stores: []string{"swapcache", "glibc", "jemalloc"}, run: benchLocal},
	{name: "replay", title: "Replay of allocations from 4 B to 4 MiB; make also zeroes", stores: []string{"swapcache", "make", "cgo"}, run: benchReplay},
	{name: "fragmentation", title: "RSS ÷ live bytes, after freeing 90% and churning the rest ten times", stores: []string{"swapcache", "swapcache, no defragmenter"}, once: true, run: benchFragmentation},
	{name: "column", title: "Sum of a swapped column of 1 GiB in 64 MiB of RAM, direct I/O", stores: []string{"swapcache", "pread"}, run: benchColumn},
	{name: "soak", title: "A soak of kills and faults, which one wrong answer would fail", stores: []string{"swapcache"}, once: true, run: benchSoak},
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// chosen reports whether a flag's comma-separated list has the name. An empty list has every name.
// A comma that is followed by a space is part of a name, as in "swapcache, BufferedIO".
func chosen(list, name string) bool {
	unsplit := strings.NewReplacer(", ", " ")
	return list == "" || slices.Contains(strings.Split(unsplit.Replace(list), ","), unsplit.Replace(name))
}

func run() error {
	picked := slices.DeleteFunc(slices.Clone(benchmarks), func(b benchmark) bool { return !chosen(*only, b.name) || *only == "" && b.name == "soak" })
	if err := checkFlags(); err != nil {
		return err
	}
	if *child != "" {
		return runChild(picked[0])
	}
	if *write {
		if err := rewriteSection(*repo, "machine", "Hardware and versions", describeMachine()); err != nil {
			return err
		}
	}
	// Go on after a benchmark fails, so that a long run still gives the other results.
	var errs []error
	began := time.Now()
	for _, b := range picked {
		if b.needsTraces && *traces == "" {
			fmt.Fprintf(os.Stderr, "bench: leaving out %s, which needs -traces\n", b.name)
			continue
		}
		start := time.Now()
		if err := report(b); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", b.name, err))
		}
		fmt.Fprintf(os.Stderr, "bench: %s took %v (%v so far)\n", b.name, time.Since(start).Round(time.Second), time.Since(began).Round(time.Second))
	}
	return errors.Join(errs...)
}

func checkFlags() error {
	for name := range strings.SplitSeq(*only, ",") {
		if *only != "" && !slices.ContainsFunc(benchmarks, func(b benchmark) bool { return b.name == name }) {
			return fmt.Errorf("-run: no benchmark is called %q", name)
		}
	}
	if *rounds < 1 || *duration <= 0 {
		return errors.New("-rounds and -time must be positive")
	}
	if *write && *child == "" && (*stores != "" || *shape != "") {
		return errors.New("-write needs whole tables; leave out -stores and -shape")
	}
	if *traces == "" {
		return nil
	}
	_, err := os.Stat(*traces)
	return err
}

func report(b benchmark) error {
	res, err := compare(b)
	if err != nil || len(res.rows) == 0 {
		return err
	}
	fmt.Printf("### %s\n\n%s\n", b.title, b.section(res))
	if !*write {
		return nil
	}
	return b.publish(*repo, res)
}

// runChild measures the store that -child names, and prints its figures as JSON for the parent process.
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
