package main

import (
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/cli/sizeflag"
)

type serveConfig struct {
	memory          mebibytes
	maxItem, disk   sizeflag.Size
	port, maxConns  int
	hosts           []string
	socket, metrics string
	dir, shared     string
	buffered        bool
	durable         bool
	dirTimeout      time.Duration
	shutdownTimeout time.Duration
}

func serveFlags(fs *flag.FlagSet, c *call) {
	s := &c.serving
	s.memory, s.maxItem = 64<<20, 1<<20
	fs.Var(&s.memory, "m", "RAM for the cache, in `MiB`, or a size such as 4g")
	fs.IntVar(&s.port, "p", 11211, "TCP `port`; 0 picks a free one")
	fs.Func("l", "`address` to listen on, as HOST or HOST:PORT; repeat it, or use commas, for several (default 127.0.0.1)", func(list string) error {
		hosts := strings.Split(strings.ReplaceAll(list, " ", ""), ",")
		s.hosts = append(s.hosts, hosts...)
		if slices.Contains(hosts, "") {
			return errors.New("an address is empty; write 0.0.0.0 for every interface")
		}
		return nil
	})
	fs.StringVar(&s.socket, "s", "", "Unix socket `file` to listen on, instead of TCP")
	fs.IntVar(&s.maxConns, "c", 1024, "largest `number` of connections at once")
	fs.Var(&s.maxItem, "I", "largest value, a `size` from 1k to a quarter of -m")
	fs.StringVar(&s.dir, "dir", "", "`directory` to swap to, and to save to at exit (default: RAM only)")
	fs.Var(&s.disk, "disk", "limit on the files in -dir, a `size` such as 500g")
	fs.StringVar(&s.shared, "shared", "", "`file` to hold the RAM, say under /dev/shm, so that it outlives a kill and can be shared")
	fs.BoolVar(&s.buffered, "buffered", false, "go through the page cache instead of direct I/O")
	fs.BoolVar(&s.durable, "durable", false, "keep what is in -dir through a power cut; a write that outdates a copy there waits for a sync")
	fs.StringVar(&s.metrics, "metrics", "", "`address` for Prometheus's /metrics, as HOST:PORT, or :PORT for loopback")
	fs.DurationVar(&s.dirTimeout, "dir-timeout", 30*time.Second, "time to wait for another server to give up -dir; 0 to fail at once")
	fs.DurationVar(&s.shutdownTimeout, "shutdown-timeout", 25*time.Second, "time to finish commands and save, after SIGTERM or SIGINT; 0 for no limit")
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

// joins reports whether the shared store exists, and so has settings of its own.
func (s *serveConfig) joins() bool {
	info, err := os.Stat(s.shared)
	return err == nil && info.Size() > 0
}

func (s *serveConfig) check(given []string) error {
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
	case s.dirTimeout < 0:
		return fmt.Errorf("-dir-timeout is %v; it must be positive, or 0 to fail at once", s.dirTimeout)
	case s.shutdownTimeout < 0:
		return fmt.Errorf("-shutdown-timeout is %v; it must be positive, or 0 for no limit", s.shutdownTimeout)
	case slices.Contains(given, "disk") && s.dir != "" && s.disk < 1<<20:
		return fmt.Errorf("-disk is %v; it must be 1 MiB or more, with a unit, as in -disk 500g", s.disk)
	case !s.joins() && (s.dir == "") != (s.disk == 0):
		return errors.New("-dir and -disk go together; give both, or neither for RAM only")
	case !s.joins() && s.durable && s.dir == "":
		return errors.New("-durable needs -dir and -disk")
	}
	return nil
}

func (s *serveConfig) cacheOptions(given []string, log *slog.Logger) swapcache.Options {
	opts := swapcache.Options{
		Memory: int64(s.memory), Dir: s.dir, Disk: int64(s.disk), Shared: s.shared, BufferedIO: s.buffered, Durable: s.durable, Logger: log,
	}
	if s.joins() && !slices.Contains(given, "m") {
		opts.Memory = 0
	}
	return opts
}
