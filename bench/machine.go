package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache"
)

const unknown = "unknown"

// describeMachine gives the hardware and the versions, as a Markdown list.
func describeMachine() string {
	cpu := readText("/proc/cpuinfo")
	kind := "a machine"
	if strings.Contains(cpu, " hypervisor") {
		kind = "a virtual machine"
	}
	memoryKiB, _ := strconv.ParseFloat(find(`MemTotal:\s*(\d+)`, readText("/proc/meminfo")), 64)
	return fmt.Sprintf("- **Hardware:** %s with %d cores (%s), %.1f GiB of RAM and %s.\n", kind, runtime.NumCPU(), find(`model name\s*: (.*)`, cpu), memoryKiB/mib, describeDisk(*dir)) +
		fmt.Sprintf("- **System:** Linux %s on %s, Go %s. swapcache had `%s` pages.\n",
			find(`^(\d+\.\d+)`, readText("/proc/sys/kernel/osrelease")), runtime.GOARCH, strings.TrimPrefix(runtime.Version(), "go"), pages()) +
		fmt.Sprintf("- **Page faults:** the first touch of fresh memory took %s µs for each 4 KiB with normal pages, and %s µs with huge ones.\n",
			firstTouch(unix.MADV_NOHUGEPAGE), firstTouch(unix.MADV_HUGEPAGE)) +
		fmt.Sprintf("- **Go peers:** %s.\n", moduleVersions("ristretto", "otter", "fastcache", "freecache", "badger", "pebble", "redigo", "prometheus/client_golang")) +
		fmt.Sprintf("- **Others:** memcached %s, Redis %s, glibc %s, jemalloc %s.\n", find(`memcached (\S+)`, output("memcached", "--version")), find(`v=(\S+)`, output("redis-server", "--version")),
			find(`glibc (\S+)`, output("getconf", "GNU_LIBC_VERSION")), find(`^([\d.]+)`, output("dpkg-query", "-W", "-f", "${Version}", "libjemalloc2")))
}

func describeDisk(dir string) string {
	mount := output("findmnt", "-n", "-o", "FSTYPE,SOURCE", "-T", dir)
	device := find(`\S+\s+(\S+)`, mount)
	text := find(`(\S+)`, mount) + " on `" + device + "`"
	if model := strings.TrimSpace(readText(filepath.Join("/sys/class/block", filepath.Base(device), "device/model"))); model != "" {
		text += " (" + model + ")"
	}
	return text
}

// firstTouch returns the microseconds that it takes to write to 4 KiB of fresh memory that has had the given madvise.
// A hypervisor can make that many times slower, which counts against whichever store faults most.
func firstTouch(advice int) string {
	const size, page = 512 * mib, 4 * kib
	mem, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return unknown
	}
	defer func() { must(unix.Munmap(mem)) }()
	if err := unix.Madvise(mem, advice); err != nil {
		return unknown
	}
	start := time.Now()
	for at := 0; at < size; at += page {
		mem[at] = 1
	}
	return fmt.Sprintf("%.1f", float64(time.Since(start).Microseconds())/(size/page))
}

func pages() string {
	s, err := openOurs(swapcache.Options{Memory: 64 * mib})
	if err != nil {
		return unknown
	}
	defer s.Close()
	return string(s.Stats().Memory.Pages)
}

func moduleVersions(names ...string) string {
	var modules string
	if info, ok := debug.ReadBuildInfo(); ok {
		modules = info.String()
	}
	var versions []string
	for _, name := range names {
		versions = append(versions, name+" "+find(`/`+name+`(?:/v\d+)?\tv(\S+)`, modules))
	}
	return strings.Join(versions, ", ")
}

// find returns what the pattern's first group matches in text, or "unknown" if there is no match.
// A file or command that could not be read gives empty text, and so shows as unknown too.
func find(pattern, text string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return unknown
}

func readText(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

func output(command string, args ...string) string {
	text, _ := exec.Command(command, args...).Output()
	return string(text)
}
