package memcache

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"time"

	"github.com/swapcache/swapcache"
)

// Version is what the server tells clients. It starts with a memcached version because they parse one, and choose
// commands by it.
const Version = "1.6.0-swapcache"

type stat struct{ name, value string }

type statList []stat

func (l *statList) add(name string, value any) { *l = append(*l, stat{name, fmt.Sprint(value)}) }

func (l *statList) addSwitch(name string, on bool) {
	l.add(name, map[bool]string{true: "yes", false: "no"}[on])
}

// reading is the server's counts and the store's figures at one time.
type reading struct {
	counts [counters]int64
	store  swapcache.Stats
}

func (s *Server) read() *reading {
	r := &reading{store: s.cache.Stats()}
	for c := range r.counts {
		r.counts[c] = s.counts[c].Load()
	}
	return r
}

// resetStats makes stats count from now. The counters themselves go on, for Prometheus and the store's other users.
func (s *Server) resetStats() { s.lastReset.Store(s.read()) }

// report makes one group of statistics.
type report struct {
	statList
	server    *Server
	now, base *reading // base is from the last reset
}

func (r *report) count(c counter) int64 { return r.now.counts[c] - r.base.counts[c] }

// addRise adds how much one of the store's counts has risen since the last reset.
func (r *report) addRise(name string, of func(*swapcache.Stats) int64) {
	r.add(name, of(&r.now.store)-of(&r.base.store))
}

func evicted(s *swapcache.Stats) int64  { return s.Evictions.Live() }
func expired(s *swapcache.Stats) int64  { return s.Evictions.Expired }
func diskHits(s *swapcache.Stats) int64 { return s.DiskHits }

// stats returns a group of statistics, or badCommand if there is no such group.
func (s *Server) stats(group string) (_ statList, err error) {
	if err := s.flusher.finishDue(); err != nil {
		return nil, err
	}
	r := report{server: s, base: s.lastReset.Load()}
	r.now = s.read() // after base, so that no count is negative
	switch group {
	case "":
		r.addProcess()
		r.addCommands()
		err = r.addItems()
		r.addDisk()
	case "settings":
		r.addSettings()
	case "extstore":
		r.addDisk()
	case "items":
		err = r.addItemsByClass()
	case "slabs":
		err = r.addSlabs()
	case "sizes":
		err = r.addSizes()
	default:
		err = badCommand
	}
	if err != nil {
		return nil, err
	}
	return r.statList, nil
}

func (r *report) addProcess() {
	s := r.server
	r.add("pid", os.Getpid())
	r.add("uptime", int64(time.Since(s.started).Seconds()))
	r.add("time", s.opts.now().Unix())
	r.add("version", Version)
	r.add("pointer_size", strconv.IntSize)
	if user, system, ok := cpuTime(); ok {
		r.add("rusage_user", fmt.Sprintf("%.6f", user.Seconds()))
		r.add("rusage_system", fmt.Sprintf("%.6f", system.Seconds()))
	}
	r.add("threads", runtime.GOMAXPROCS(0))
	r.add("max_connections", s.opts.MaxConns)
	r.add("curr_connections", s.connections())
	r.add("accepting_conns", map[bool]int{true: 1, false: 0}[s.closing.Load() == nil])
}

func (r *report) addCommands() {
	r.add("cmd_get", r.count(getHits)+r.count(getMisses))
	r.add("cmd_touch", r.count(touchHits)+r.count(touchMisses))
	for c, name := range counterNames {
		r.add(name, r.count(counter(c)))
	}
}

func (r *report) addItems() error {
	items, err := r.server.cache.Len()
	if err != nil {
		return err
	}
	use, err := r.memoryUse()
	r.add("curr_items", items)
	r.add("bytes", use.bytes)
	r.add("limit_maxbytes", r.now.store.Memory.Size)
	r.addRise("evictions", evicted)
	r.addRise("reclaimed", expired)
	r.addRise("disk_hits", diskHits)
	r.add("disk_bytes", r.now.store.Disk.Live)
	r.add("disk_limit_bytes", r.now.store.Disk.Size)
	return err
}

// addDisk adds the disk's figures under the names of memcached's extstore. Monitors take their presence to mean that
// there is a disk.
func (r *report) addDisk() {
	disk := r.now.store.Disk
	if disk.Size == 0 {
		return
	}
	r.add("extstore_limit_maxbytes", disk.Size)
	r.add("extstore_bytes_used", disk.Live)
	r.add("extstore_bytes_fragmented", max(disk.Used-disk.Live, 0))
	r.addRise("get_extstore", diskHits)
	r.addRise("extstore_objects_read", diskHits)
	r.addRise("recache_from_extstore", func(s *swapcache.Stats) int64 { return s.Swap.EntriesIn })
	r.addRise("badcrc_from_extstore", func(s *swapcache.Stats) int64 { return s.Swap.ReadErrors })
	r.addRise("extstore_objects_written", func(s *swapcache.Stats) int64 { return s.Swap.EntriesOut })
	r.addRise("extstore_objects_evicted", func(s *swapcache.Stats) int64 { return s.Evictions.DiskFull })
	r.addRise("extstore_bytes_written", func(s *swapcache.Stats) int64 { return s.Swap.BytesWritten })
	r.addRise("extstore_bytes_read", func(s *swapcache.Stats) int64 { return s.Swap.BytesRead })
}

func (r *report) addSettings() {
	opts := &r.server.opts
	r.add("maxbytes", r.now.store.Memory.Size)
	r.add("maxconns", opts.MaxConns)
	r.add("item_size_max", opts.MaxItem)
	r.add("num_threads", runtime.GOMAXPROCS(0))
	r.add("udpport", 0)
	r.add("evictions", "on")
	r.add("binding_protocol", [...]string{AnyProtocol: "auto-negotiate", Text: "ascii", Binary: "binary"}[opts.Protocol])
	r.add("idle_timeout", int64(opts.IdleTimeout.Seconds()))
	r.addSwitch("cas_enabled", true)
	r.addSwitch("auth_enabled_ascii", opts.Users != nil)
	r.addSwitch("auth_enabled_sasl", opts.Users != nil)
	r.addSwitch("ssl_enabled", opts.RefreshCerts != nil)
	r.addSwitch("flush_enabled", !opts.NoFlushAll)
	r.addSwitch("dump_enabled", !opts.NoDumps)
	r.addSwitch("shutdown_command", opts.Stop != nil)
}
