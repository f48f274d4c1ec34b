package main

import (
	"encoding/json"
	"fmt"
	"io"
	"runtime"
	"strings"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"github.com/dustin/go-humanize"

	"github.com/swapcache/swapcache/internal/cli/screen"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

// summary is the result of a run. Requests, hits and misses are reads alone: the skewed ones, or the trace's.
type summary struct {
	Seconds float64 `json:"seconds"`

	MemoryLimit size   `json:"memory_limit_bytes"`
	PeakRSS     size   `json:"peak_rss_bytes"`
	GoHeap      size   `json:"go_heap_bytes"`
	Locked      size   `json:"locked_bytes"`
	Pages       string `json:"pages"`
	DiskLimit   size   `json:"disk_limit_bytes"`
	DiskUsed    size   `json:"disk_used_bytes"`
	DirectIO    bool   `json:"direct_io"`

	Entries            int64 `json:"entries"`
	Evictions          int64 `json:"evictions"`
	Expired            int64 `json:"expired"`
	DiskErrors         int64 `json:"disk_errors"`
	SwappedOut         size  `json:"swapped_out_bytes"`
	DiskWritten        size  `json:"disk_written_bytes"`
	ReadBack           size  `json:"disk_read_bytes"`
	CleanWritesAvoided int64 `json:"clean_writes_avoided"`

	CompressionRatio float64 `json:"compression_ratio"`

	Requests     int64   `json:"requests"`
	Hits         int64   `json:"hits"`
	Misses       int64   `json:"misses"`
	HitRatio     float64 `json:"hit_ratio"`
	ByteHitRatio float64 `json:"byte_hit_ratio"`
	TooLarge     int64   `json:"too_large"`
	RAM          tier    `json:"ram"`
	SSD          tier    `json:"ssd"`

	Writes  int64 `json:"writes"` // that the trace has, not counting those after a miss
	Deletes int64 `json:"deletes"`
	traced  bool

	Processes int           `json:"processes"`
	Kills     int64         `json:"kills"`
	Repairs   int64         `json:"repairs"`
	Slowest   time.Duration `json:"slowest_worker_step_ns"`

	Verified   size  `json:"verified_bytes"`
	Mismatches int64 `json:"mismatches"`
	Lost       int64 `json:"lost"`
}

type tier struct {
	Hits     int64         `json:"hits"`
	HitRatio float64       `json:"hit_ratio"`
	P50      time.Duration `json:"p50_ns"`
	P99      time.Duration `json:"p99_ns"`
}

func (d *driver) summarize(cfg config, took time.Duration) summary {
	stats := d.cache.Stats()
	_, peak := workload.RSS()
	var mem runtime.MemStats
	runtime.ReadMemStats(&mem)
	hits := d.ram.TotalCount() + d.ssd.TotalCount()
	newTier := func(h *hdrhistogram.Histogram) tier {
		return tier{h.TotalCount(), screen.Fraction(h.TotalCount(), hits+d.misses), time.Duration(h.ValueAtQuantile(50)), time.Duration(h.ValueAtQuantile(99))}
	}
	s := summary{
		Seconds:     took.Seconds(),
		MemoryLimit: cfg.memory, PeakRSS: size(peak), GoHeap: size(mem.HeapAlloc),
		Locked: size(stats.Memory.Locked), Pages: string(stats.Memory.Pages),
		DiskLimit: cfg.disk, DiskUsed: size(stats.Disk.Used), DirectIO: stats.Disk.DirectIO,
		Entries: stats.Entries, Evictions: stats.Evictions.Live(), Expired: stats.Evictions.Expired,
		DiskErrors: stats.Swap.ReadErrors + stats.Swap.WriteErrors, DiskWritten: size(stats.Swap.BytesWritten),
		SwappedOut: size(stats.Swap.BytesOut), ReadBack: size(stats.Swap.BytesRead), CleanWritesAvoided: stats.Swap.CleanOut,
		CompressionRatio: stats.Swap.CompressionRatio,
		Requests:         hits + d.misses, Hits: hits, Misses: d.misses, HitRatio: screen.Fraction(hits, hits+d.misses), TooLarge: d.tooLarge,
		RAM: newTier(d.ram), SSD: newTier(d.ssd), ByteHitRatio: screen.Fraction(d.hitBytes, d.readBytes),
		Writes: d.writes, Deletes: d.deletes, traced: cfg.trace != "",
		Processes: cfg.processes, Kills: d.kills, Repairs: stats.Repairs, Slowest: d.slowest,
		Verified: size(d.verified.Load()), Mismatches: d.mismatches.Load(),
	}
	if s.Evictions == 0 { // otherwise misses are to be expected
		s.Lost = d.lost.Load()
	}
	return s
}

// verdict returns an error if the cache broke a promise, or the disk failed it.
func (s summary) verdict() error {
	switch {
	case s.Mismatches > 0:
		return fmt.Errorf("%s values came back wrong", count(s.Mismatches))
	case s.Lost > 0:
		return fmt.Errorf("%s reads missed, though nothing was evicted", count(s.Lost))
	case s.DiskErrors > 0:
		return fmt.Errorf("%s reads or writes of the disk failed; is it full?", count(s.DiskErrors))
	}
	return nil
}

func writeJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}

func (s summary) write(w io.Writer, asJSON bool) error {
	if asJSON {
		return writeJSON(w, s)
	}
	var b strings.Builder
	line := func(label, format string, args ...any) {
		fmt.Fprintf(&b, "%-21s %s\n", label, fmt.Sprintf(format, args...))
	}
	tierLine := func(label string, t tier) {
		if t.Hits == 0 {
			line(label, "0")
			return
		}
		line(label, "%s (%.1f%%), p50 %v, p99 %v", count(t.Hits), 100*t.HitRatio, roundLatency(t.P50), roundLatency(t.P99))
	}
	b.WriteString("\n")
	line("Memory limit", "%.1f MiB, peak RSS %.1f MiB", mib(s.MemoryLimit), mib(s.PeakRSS))
	line("Go heap", "%.1f MiB", mib(s.GoHeap))
	line("Pages", "%s, %v locked", s.Pages, s.Locked)
	switch {
	case s.DiskLimit == 0:
		line("Disk", "none")
	case s.DirectIO:
		line("Disk limit", "%v, %v used, direct I/O", s.DiskLimit, s.DiskUsed)
	default:
		line("Disk limit", "%v, %v used, buffered I/O", s.DiskLimit, s.DiskUsed)
	}
	line("Entries", "%s held, %s evicted", count(s.Entries), count(s.Evictions))
	line("Bytes swapped", "%v out, %v read back", s.SwappedOut, s.ReadBack)
	line("Clean writes avoided", "%s", count(s.CleanWritesAvoided))
	if s.CompressionRatio > 0 {
		line("Compression", "%.2f×", s.CompressionRatio)
	}
	if s.traced {
		line("SSD writes", "%v", s.DiskWritten)
		line("Trace", "%s; %s entries expired", s.operations(), count(s.Expired))
		line("Byte hit ratio", "%s", percent(s.ByteHitRatio))
	}
	line("Hit ratio", "%s of %s requests, %s misses", percent(s.HitRatio), count(s.Requests), count(s.Misses))
	tierLine("RAM hits", s.RAM)
	tierLine("SSD hits", s.SSD)
	if s.TooLarge > 0 {
		line("Not stored", "%s values larger than a quarter of the memory", count(s.TooLarge))
	}
	if s.Processes > 0 {
		line("Processes", "%d, %s kills, %s repairs; the slowest Set and Get took %v", s.Processes, count(s.Kills), count(s.Repairs), roundLatency(s.Slowest))
	}
	line("Verified", "%v, %s mismatches, in %.1f s", s.Verified, count(s.Mismatches), s.Seconds)
	_, err := io.WriteString(w, b.String())
	return err
}

func (s summary) operations() string {
	return fmt.Sprintf("%s reads, %s writes, %s deletes", count(s.Requests), count(s.Writes), count(s.Deletes))
}

func percent(ratio float64) string { return fmt.Sprintf("%.1f%%", 100*ratio) }

func mib(s size) float64 { return float64(s) / (1 << 20) }

func count(n int64) string { return humanize.Comma(n) }

// roundLatency keeps three digits.
func roundLatency(d time.Duration) time.Duration {
	unit := time.Nanosecond
	for d/unit >= 1000 {
		unit *= 10
	}
	return d.Round(unit)
}
