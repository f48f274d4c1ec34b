package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/cli/sizeflag"
	"github.com/swapcache/swapcache/kv"
)

type config struct {
	cacheSize             // of the cache in hand
	sizes     []cacheSize // all that were asked for. Only a trace can have several

	data, valueSize      size
	dir, trace           string
	duration             time.Duration
	lock                 lockMode
	processes            int
	pages                swapcache.Pages
	buffered, json, kill bool
	faults, durable      bool
	compress             bool
}

func (c config) keys() int { return int(c.data / c.valueSize) }

func (c config) largestValue() size { return min(c.memory/4, 512<<20) }

// storeOptions is for the runs that replace the cache's clock or its files, which swapcache.Options cannot do.
func (c config) storeOptions(dir string) kv.Options {
	return kv.Options{
		Memory: int64(c.memory), Dir: dir, Disk: int64(c.disk), BufferedIO: c.buffered, Durable: c.durable, Compress: c.compress,
		Lock: swapcache.LockMode(c.lock), Pages: c.pages,
	}
}

// progressTo keeps progress out of the way of JSON.
func (c config) progressTo(stdout, stderr io.Writer) io.Writer {
	if c.json {
		return stderr
	}
	return stdout
}

func parseFlags(args []string, help io.Writer) (config, error) {
	cfg := config{valueSize: 4 << 10}
	memories, disks := sizeList{64 << 20}, sizeList{}
	fs := flag.NewFlagSet("swapcache-demo", flag.ContinueOnError)
	fs.Var(&memories, "memory", "RAM limit, a `size` such as 64MiB, 64m or 1.5GB; with -trace, also a list to compare, such as 64m,256m,1g")
	fs.Var(&disks, "disk", "disk limit, a `size`, or with -trace a list; 0 for RAM only (default: room for all the data, or 64 times -memory for a trace)")
	fs.Var(&cfg.data, "data", "`size` of all the values together (default: 8 times -memory, or twice with -faults)")
	fs.Var(&cfg.valueSize, "value-size", "`size` of each value")
	fs.StringVar(&cfg.dir, "dir", os.TempDir(), "`directory` to make the temporary swap directory in")
	fs.StringVar(&cfg.trace, "trace", "", "replay this `file` of key[,size] rows, or in libCacheSim's, CacheLib's or Twitter's format, plain, gzipped or in zstd; - for standard input")
	fs.DurationVar(&cfg.duration, "duration", 15*time.Second, "how long to run; skewed reads fill what storing and verifying leave")
	fs.Var(&cfg.lock, "lock", "`mode` of locking the RAM: off, best-effort or strict (default best-effort)")
	fs.BoolFunc("hugepages", "try the reserved pool of huge pages before transparent ones; =false for normal pages", func(text string) error {
		huge, err := strconv.ParseBool(text)
		cfg.pages = map[bool]swapcache.Pages{true: swapcache.HugeTLBPages, false: swapcache.NormalPages}[huge]
		return err
	})
	fs.BoolVar(&cfg.buffered, "buffered", false, "go through the page cache instead of direct I/O")
	fs.BoolVar(&cfg.compress, "compress", false, "compress values on their way to disk, and use ones that shrink to about a third")
	fs.BoolVar(&cfg.durable, "durable", false, "sync as a cache must that is to survive a power cut")
	fs.IntVar(&cfg.processes, "processes", 0, "share the cache between this `number` of worker processes")
	fs.BoolVar(&cfg.kill, "kill", false, "kill and restart the workers at random moments (4 of them, without -processes)")
	fs.BoolVar(&cfg.faults, "faults", false, "put the cache through disk faults, a kill and a restart, one after another")
	fs.BoolVar(&cfg.json, "json", false, "print the summary as JSON, and progress on standard error")

	fs.SetOutput(io.Discard)
	if err := fs.Parse(args); err != nil {
		if errors.Is(err, flag.ErrHelp) {
			fs.SetOutput(help)
			fs.Usage()
		}
		return cfg, err
	}
	if fs.NArg() > 0 {
		return cfg, fmt.Errorf("%q is not a flag; quote a size that has a space in it, and name a trace with -trace", fs.Arg(0))
	}
	given := map[string]bool{}
	fs.Visit(func(f *flag.Flag) { given[f.Name] = true })
	if err := cfg.setSizes(memories, disks); err != nil {
		return cfg, err
	}
	err := cfg.complete(given)
	return cfg, err
}

const maxDisk = 8 << 40

// setSizes checks the sizes, and pairs each memory with each disk. If no disk was given, it takes the default for a trace.
func (c *config) setSizes(memories, disks sizeList) error {
	for _, disk := range disks {
		if disk > 0 && disk < 1<<20 {
			return fmt.Errorf("-disk is %v; it must be 1 MiB or more, or 0 for RAM only", disk)
		}
		if c.durable && disk == 0 {
			return errors.New("-durable needs a disk; it does not go with -disk 0")
		}
	}
	for _, memory := range memories {
		if memory < 4<<20 {
			return fmt.Errorf("-memory is %v; it must be 4 MiB or more", memory)
		}
		if len(disks) == 0 {
			c.sizes = append(c.sizes, cacheSize{memory, min(64*memory, maxDisk)})
		}
		for _, disk := range disks {
			c.sizes = append(c.sizes, cacheSize{memory, disk})
		}
	}
	c.cacheSize = c.sizes[0]
	return nil
}

// complete checks the flags against each other, and fills in the defaults that depend on others.
func (c *config) complete(given map[string]bool) error {
	if given["trace"] {
		for _, name := range []string{"data", "value-size", "duration", "processes", "kill", "faults"} {
			if given[name] {
				return fmt.Errorf("-%s does not go with -trace, which says what to store", name)
			}
		}
		if c.trace == "" {
			return errors.New("-trace names no file")
		}
		return nil
	}
	if len(c.sizes) > 1 {
		return errors.New("several sizes of -memory or -disk are for comparing on a trace; give one of each, or add -trace")
	}
	if c.faults && (c.kill || given["processes"] || given["disk"] && c.disk == 0) {
		return errors.New("-faults is for one process with a disk; it does not go with -processes, -kill or -disk 0")
	}
	if !given["data"] {
		c.data = 8 * c.memory
		if c.faults { // use less data, since all of it is written again for each fault
			c.data = 2 * c.memory
		}
	}
	if c.kill && !given["processes"] {
		c.processes = 4
	}
	const maxProcesses = 250 // of the 256 that a store allows, leaving some for the demo itself and for swapcache top
	switch largest := c.largestValue(); {
	case c.valueSize < 1 || c.valueSize > largest:
		return fmt.Errorf("-value-size is %v; with this -memory it must be from 1 B to %v", c.valueSize, largest)
	case c.data < c.valueSize:
		return fmt.Errorf("-data is %v, which is less than one value of %v", c.data, c.valueSize)
	case (given["processes"] || c.kill) && (c.processes < 1 || c.processes > min(maxProcesses, c.keys())):
		return fmt.Errorf("-processes is %d; it must be from 1 to %d", c.processes, min(maxProcesses, c.keys()))
	case c.duration <= 0:
		return fmt.Errorf("-duration is %v; it must be positive", c.duration)
	}
	if !given["disk"] {
		const perRecord = 64 // key, header and checksums
		c.disk = min(2*(c.data+c.data/c.valueSize*perRecord)+c.memory, maxDisk) &^ (1<<20 - 1)
	}
	return nil
}

type size = sizeflag.Size

type lockMode swapcache.LockMode

func (m *lockMode) String() string { return "" }

func (m *lockMode) Set(text string) error {
	mode, ok := map[string]swapcache.LockMode{
		"off": swapcache.LockOff, "besteffort": swapcache.LockBestEffort, "strict": swapcache.LockStrict,
	}[strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(text))]
	if !ok {
		return errors.New("want off, best-effort or strict")
	}
	*m = lockMode(mode)
	return nil
}
