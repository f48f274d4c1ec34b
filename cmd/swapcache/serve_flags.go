package main

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/cli/memcache"
	"github.com/swapcache/swapcache/internal/cli/sizeflag"
)

type serveConfig struct {
	memory          mebibytes
	maxItem, disk   sizeflag.Size
	port, maxConns  int
	hosts           []string
	socket, metrics string
	socketMode      fs.FileMode
	dir, shared     string
	buffered        bool
	durable         bool
	compress        bool
	dirTimeout      time.Duration
	shutdownTimeout time.Duration

	daemon, lockMemory bool
	user, pidFile      string
	threads            int
	verbosity          int
	printVersion       bool

	protocol                           memcache.Protocol
	noFlushAll, noDumps, allowShutdown bool
	idleTimeout                        time.Duration
	passwordFile                       string
	tls                                tlsConfig
	extstore                           extstorePath

	given   []string // the flags that were set, by their short names
	ignored []string // the flags and options that mean nothing here, as they were written
}

func serveFlags(set *flag.FlagSet, c *call) {
	s := &c.serving
	s.memory, s.maxItem, s.socketMode = 64<<20, 1<<20, 0o700
	set.Var(&s.memory, "m", "RAM for the cache, in `MiB`, or a size such as 4g")
	set.IntVar(&s.port, "p", 11211, "TCP `port`; 0 picks a free one")
	set.Func("l", "`address` to listen on, as HOST or HOST:PORT; repeat it, or use commas, for several (default 127.0.0.1)", func(list string) error {
		hosts := strings.Split(strings.ReplaceAll(list, " ", ""), ",")
		s.hosts = append(s.hosts, hosts...)
		if slices.Contains(hosts, "") || slices.Contains(hosts, noTLSPrefix) {
			return errors.New("an address is empty; write 0.0.0.0 for every interface")
		}
		return nil
	})
	set.StringVar(&s.socket, "s", "", "Unix socket `file` to listen on, instead of TCP")
	set.IntVar(&s.maxConns, "c", 1024, "largest `number` of connections at once")
	set.Var(&s.maxItem, "I", "largest value, a `size` from 1k to a quarter of -m")
	set.StringVar(&s.dir, "dir", "", "`directory` to swap to, and to save to at exit (default: RAM only)")
	set.Var(&s.disk, "disk", "limit on the files in -dir, a `size` such as 500g")
	set.StringVar(&s.shared, "shared", "", "`file` to hold the RAM, say under /dev/shm, so that it outlives a kill and can be shared")
	set.BoolVar(&s.buffered, "buffered", false, "go through the page cache instead of direct I/O")
	set.BoolVar(&s.durable, "durable", false, "keep what is in -dir through a power cut; a write that outdates a copy there waits for a sync")
	set.BoolVar(&s.compress, "compress", false, "compress values on their way to -dir")
	set.StringVar(&s.metrics, "metrics", "", "`address` for Prometheus's /metrics, as HOST:PORT, or :PORT for loopback")
	set.DurationVar(&s.dirTimeout, "dir-timeout", 30*time.Second, "time to wait for another server to give up -dir; 0 to fail at once")
	set.DurationVar(&s.shutdownTimeout, "shutdown-timeout", 25*time.Second, "time to finish commands and save, after SIGTERM, SIGINT or SIGUSR1; 0 for no limit")
	s.addMemcachedFlags(set)
}

// mebibytes is a size in which a bare number counts MiB.
type mebibytes sizeflag.Size

func (m *mebibytes) String() string { return sizeflag.Size(*m).String() }

func (m *mebibytes) Set(text string) error {
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "MiB"
	}
	return (*sizeflag.Size)(m).Set(text)
}

func (s *serveConfig) gave(name string) bool { return slices.Contains(s.given, name) }

// joins reports whether the shared store exists, and so has settings of its own.
func (s *serveConfig) joins() bool {
	info, err := os.Stat(s.shared)
	return err == nil && info.Size() > 0
}

// settle finishes the configuration once all the flags have been parsed, and checks it.
func (s *serveConfig) settle(given []string) error {
	for _, name := range given {
		s.given = append(s.given, shortName(name))
	}
	if s.extstore.file != "" {
		if s.dir != "" || s.disk != 0 {
			return errors.New("-o ext_path is another way to give -dir and -disk; choose one")
		}
		s.dir, s.disk = s.extstore.dir(), s.extstore.size
	}
	if s.tls.enabled && s.socket != "" {
		return errors.New("-Z does not go with -s: there is no TLS on a Unix socket")
	}
	return errors.Join(s.check(), s.tls.check())
}

func (s *serveConfig) check() error {
	const minItem, maxItem = 1 << 10, 512 << 20
	switch {
	case s.memory < 4<<20:
		return fmt.Errorf("-m is %v; it must be 4 MiB or more", &s.memory)
	case s.maxItem < minItem || s.maxItem > maxItem:
		return fmt.Errorf("-I is %v; it must be from 1k to 512m", s.maxItem)
	case !s.joins() && int64(s.maxItem) > int64(s.memory)/4:
		return fmt.Errorf("-I is %v, which is over a quarter of -m; lower it, or raise -m", s.maxItem)
	case s.port < 0 || s.port > math.MaxUint16:
		return fmt.Errorf("-p is %d; it must be from 0 to 65535", s.port)
	case s.maxConns < 1:
		return fmt.Errorf("-c is %d; it must be 1 or more", s.maxConns)
	case s.gave("t") && s.threads < 1:
		return fmt.Errorf("-t is %d; it must be 1 or more", s.threads)
	case s.dirTimeout < 0:
		return fmt.Errorf("-dir-timeout is %v; it must be positive, or 0 to fail at once", s.dirTimeout)
	case s.shutdownTimeout < 0:
		return fmt.Errorf("-shutdown-timeout is %v; it must be positive, or 0 for no limit", s.shutdownTimeout)
	case s.gave("disk") && s.dir != "" && s.disk < 1<<20:
		return fmt.Errorf("-disk is %v; it must be 1 MiB or more, with a unit, as in -disk 500g", s.disk)
	case !s.joins() && (s.dir == "") != (s.disk == 0):
		return errors.New("-dir and -disk go together; give both, or neither for RAM only")
	case !s.joins() && s.durable && s.dir == "":
		return errors.New("-durable needs -dir and -disk")
	case !s.joins() && s.compress && s.dir == "":
		return errors.New("-compress needs -dir and -disk")
	case s.gave("Y") && s.passwordFile == "":
		return errors.New("-Y is empty; name the password file")
	case s.gave("u") && s.user == "":
		return errors.New("-u is empty; name a user")
	}
	return nil
}

func (s *serveConfig) cacheOptions(log *slog.Logger) swapcache.Options {
	opts := swapcache.Options{
		Memory: int64(s.memory), Dir: s.dir, Disk: int64(s.disk), Shared: s.shared, BufferedIO: s.buffered, Durable: s.durable, Compress: s.compress, Logger: log,
		// memcached with extstore starts empty, and those who run it may count on that.
		Scratch: s.extstore.file != "" && s.shared == "" && !s.durable,
	}
	switch {
	case s.joins() && !s.gave("m"):
		opts.Memory = 0
	case s.shared == "":
		// A value may take a quarter of Memory, and an item's header counts. The cache rounds Memory down to whole pages,
		// so these few bytes cost no RAM. A shared store cannot have them, since all its users must give the same size.
		opts.Memory = max(opts.Memory, 4*(int64(s.maxItem)+memcache.MaxHeader))
	}
	if s.lockMemory {
		opts.Lock = swapcache.LockStrict
	}
	return opts
}

// fitMaxItem makes sure that a cache of the given size takes any item of -I. It lowers the default if need be.
func (s *serveConfig) fitMaxItem(memory int64, log *slog.Logger) error {
	const maxValue = 512 << 20 // the cache's limit, whatever its size
	largest := sizeflag.Size(min(memory/4, maxValue) - memcache.MaxHeader)
	switch {
	case s.maxItem <= largest:
	case s.gave("I") && int64(s.maxItem-largest) <= memcache.MaxHeader:
		log.Warn("-I leaves no room for an item's header, so one that has flags may be refused if it is over this size", "bytes", int64(largest))
	case s.gave("I"):
		return fmt.Errorf("-I is %d B, but with an item's header the store takes at most %d B; lower -I to that", s.maxItem, largest)
	default:
		log.Warn("lowering -I to what the store takes with an item's header; raise -m to keep the default", "bytes", int64(largest))
		s.maxItem = largest
	}
	return nil
}
