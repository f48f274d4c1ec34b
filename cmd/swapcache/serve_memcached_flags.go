package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/swapcache/swapcache/internal/cli/memcache"
	"github.com/swapcache/swapcache/internal/cli/sizeflag"
)

// This file is the rest of memcached's command line. Each flag and each option of -o is honoured; or ignored, if it
// tunes something that is not here; or refused, if it promises a protection that would then be missing.

// shortNames has memcached's long flags.
var shortNames = map[string]string{
	"port": "p", "udp-port": "U", "unix-socket": "s", "unix-mask": "a", "enable-shutdown": "A", "listen": "l", "daemon": "d",
	"enable-coredumps": "r", "user": "u", "memory-limit": "m", "disable-evictions": "M", "conn-limit": "c", "lock-memory": "k",
	"verbose": "v", "version": "V", "license": "i", "pidfile": "P", "slab-growth-factor": "f", "slab-min-size": "n", "enable-largepages": "L",
	"threads": "t", "max-reqs-per-event": "R", "disable-cas": "C", "listen-backlog": "b", "protocol": "B", "max-item-size": "I",
	"enable-sasl": "S", "disable-flush-all": "F", "disable-dumping": "X", "disable-watch": "W", "auth-file": "Y", "memory-file": "e",
	"enable-ssl": "Z", "extended": "o", "napi_ids": "N", "napi-ids": "N",
}

func shortName(name string) string { return cmp.Or(shortNames[name], name) }

func (s *serveConfig) addMemcachedFlags(set *flag.FlagSet) {
	set.BoolVar(&s.daemon, "d", false, "run in the background, and return once the server is listening")
	set.StringVar(&s.user, "u", "", "`user` to run as, if started by root")
	set.StringVar(&s.pidFile, "P", "", "`file` to hold the process ID while the server runs")
	set.IntVar(&s.threads, "t", 0, "largest `number` of processors to use at once (default: all)")
	set.BoolVar(&s.lockMemory, "k", false, "refuse to start unless all of -m can be locked in RAM")
	set.StringVar(&s.shared, "e", "", "the same as -shared `file`")
	set.BoolVar(&s.allowShutdown, "A", false, "allow the shutdown command")
	set.BoolVar(&s.noFlushAll, "F", false, "refuse flush_all")
	set.BoolVar(&s.noDumps, "X", false, "refuse the commands that list keys")
	set.StringVar(&s.passwordFile, "Y", "", "`file` of USER:PASSWORD lines; clients must log in as one of them")
	set.BoolVar(&s.tls.enabled, "Z", false, "use TLS; needs -o ssl_chain_cert=FILE")
	set.BoolVar(&s.printVersion, "V", false, "print the version that clients are told, and exit")
	set.Func("a", "`mode` of the Unix socket, in octal (default 700)", s.setSocketMode)
	set.Func("B", "`protocol` that clients may speak: ascii, binary or auto (default auto)", s.setProtocol)
	set.Func("o", "memcached's `options`, with commas between them: ext_path=FILE:SIZE, idle_timeout=SECONDS and ssl_*", s.setOptions)
	for _, name := range []string{"v", "vv", "vvv"} {
		set.BoolFunc(name, "log more", func(string) error { s.verbosity += len(name); return nil })
	}
	for name := range strings.SplitSeq("f n R b D N U", " ") {
		set.Func(name, "memcached's; ignored, with any `value`", func(value string) error {
			if name != "U" || value != "0" { // UDP is off, as that asks
				s.ignored = append(s.ignored, "-"+name+" "+value)
			}
			return nil
		})
	}
	for name := range strings.SplitSeq("r L C W", " ") {
		set.BoolFunc(name, "memcached's; ignored", func(string) error { s.ignored = append(s.ignored, "-"+name); return nil })
	}
	for name, why := range map[string]string{
		"M": "this cache evicts when it is full, and cannot be told to fail instead",
		"S": "there is no Cyrus SASL here; use -Y FILE, with which binary clients log in by SASL PLAIN",
		"i": "the license is MIT, and is in the file LICENSE of the source",
	} {
		set.BoolFunc(name, "memcached's; refused", func(string) error { return errors.New(why) })
	}
	for long, short := range shortNames {
		set.Var(set.Lookup(short).Value, long, "the same as -"+short)
	}
}

func (s *serveConfig) setSocketMode(text string) error {
	mode, err := strconv.ParseUint(text, 8, 9)
	if err != nil {
		return errors.New("want an octal mode from 0 to 777")
	}
	s.socketMode = fs.FileMode(mode)
	return nil
}

func (s *serveConfig) setProtocol(name string) error {
	protocol, ok := map[string]memcache.Protocol{"auto": memcache.AnyProtocol, "ascii": memcache.Text, "binary": memcache.Binary}[name]
	if !ok {
		return errors.New("want ascii, binary or auto")
	}
	s.protocol = protocol
	return nil
}

// ignoredOptions tune memcached's slabs, LRU, hash table, buffers and extstore. Each may also have no_ before it.
var ignoredOptions = strings.Fields(`
	modern maxconns_fast hashpower hashexpand hash_algorithm tail_repair_time track_sizes inline_ascii_resp chunked_items
	slab_reassign slab_automove slab_automove_ratio slab_automove_window slab_automove_freeratio slab_sizes slab_chunk_max
	lru_crawler lru_crawler_sleep lru_crawler_tocrawl lru_maintainer hot_lru_pct warm_lru_pct hot_max_factor warm_max_factor
	temporary_ttl read_buf_mem_limit resp_obj_mem_limit watcher_logbuf_size worker_logbuf_size no_drop_privileges relaxed_privileges
	ext_page_size ext_page_count ext_wbuf_size ext_threads ext_io_depth ext_item_size ext_item_age ext_low_ttl ext_drop_unread
	ext_recache_rate ext_compact_under ext_drop_under ext_max_frag ext_max_sleep ssl_wbuf_size ssl_kernel_tls`)

var refusedOptions = map[string]string{
	"drop_privileges": "the server has no system call filter of its own; use systemd's SystemCallFilter or a container's",
	"sock_cookie_id":  "the server cannot mark its sockets for a firewall",
	"proxy_config":    "the server has no proxy, and would answer from its own cache instead",
}

func (s *serveConfig) setOptions(list string) error {
	for option := range strings.SplitSeq(list, ",") {
		name, value, _ := strings.Cut(option, "=")
		var err error
		switch {
		case option == "":
		case slices.Contains(ignoredOptions, name), slices.Contains(ignoredOptions, strings.TrimPrefix(name, "no_")):
			s.ignored = append(s.ignored, "-o "+option)
		case refusedOptions[name] != "":
			err = errors.New(refusedOptions[name])
		case name == "ext_path" && s.extstore.file != "": // there is one swap directory
			s.ignored = append(s.ignored, "-o "+option)
		case name == "ext_path":
			err = s.extstore.set(value)
		case name == "idle_timeout":
			err = s.setIdleTimeout(value)
		case strings.HasPrefix(name, "ssl_"):
			err = s.tls.setOption(name, value)
		default:
			err = errUnknownOption
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

var errUnknownOption = errors.New("it is not an option of memcached 1.6")

func (s *serveConfig) setIdleTimeout(text string) error {
	seconds, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return errors.New("want a number of seconds, or 0 for never")
	}
	s.idleTimeout = time.Duration(seconds) * time.Second
	return nil
}

// extstorePath is memcached's way to ask for a disk.
type extstorePath struct {
	file string
	size sizeflag.Size
}

// set takes FILE:SIZE, which may be followed by the name of a bucket.
func (e *extstorePath) set(text string) error {
	parts := strings.Split(text, ":")
	if len(parts) < 2 || parts[0] == "" || e.size.Set(parts[1]) != nil || e.size < 1<<20 {
		return errors.New("want FILE:SIZE, with a size of 1M or more, as in /mnt/ssd/extstore:64G")
	}
	e.file = parts[0]
	return nil
}

// dir returns the swap directory. It is beside the file, which memcached may have left there.
func (e *extstorePath) dir() string { return e.file + ".swapcache" }
