package prom

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/swapcache/swapcache/kv"
)

// NewStatsCollector returns a collector of a store's statistics, named swapcache_*. For a cache,
// pass its Store. Tell several stores apart with prometheus.WrapRegistererWith.
func NewStatsCollector(store *kv.Store) prometheus.Collector { return statsCollector{store} }

type statsCollector struct{ store *kv.Store }

func (c statsCollector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c statsCollector) Collect(out chan<- prometheus.Metric) {
	// by sends a series for each value of a label, or just one if the label is "".
	by := func(name, help, label string, values map[string]int64) {
		valueType := prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			valueType = prometheus.CounterValue
		}
		desc := prometheus.NewDesc("swapcache_"+name, help, strings.Fields(label), nil)
		for labelValue, n := range values {
			out <- prometheus.MustNewConstMetric(desc, valueType, float64(n), strings.Fields(labelValue)...)
		}
	}
	one := func(name, help string, n int64) { by(name, help, "", map[string]int64{"": n}) }

	s := c.store.Stats()
	processes, _ := c.store.Processes() // none once it is closed
	one("processes", "Processes that have the store open.", int64(len(processes)))
	one("repairs_total", "Repairs after the death of a process.", s.Repairs)
	by("start_entries", "Entries that came back from the directory, by how the last store there ended.", "after", map[string]int64{s.Start.After.String(): s.Start.Entries})
	one("entries", "Entries in RAM or on disk.", s.Entries)
	by("hits_total", "Reads that found their key.", "tier", map[string]int64{"ram": s.RAMHits, "disk": s.DiskHits})
	one("misses_total", "Reads that did not.", s.Misses)
	one("sets_total", "Values stored.", s.Sets)
	one("deletes_total", "Entries deleted.", s.Deletes)

	e := s.Evictions
	by("evictions_total", "Entries dropped.", "reason", map[string]int64{
		"expired": e.Expired, "memory_full": e.MemoryFull, "disk_full": e.DiskFull, "index_full": e.IndexFull, "fault": e.Fault, "write_budget": e.WriteBudget,
	})
	m := s.Memory
	one("memory_limit_bytes", "The limit on RAM.", m.Size)
	one("memory_locked_bytes", "RAM that this process has locked.", m.Locked)
	by("memory_bytes", "RAM.", "purpose", map[string]int64{
		"values": m.Values, "index": m.Index, "buffers": m.Buffers, "tables": m.Tables, "free": m.Free,
	})
	one("disk_limit_bytes", "The limit on disk.", s.Disk.Size)
	one("disk_usable_bytes", "The limit on disk, or less while the file system has no room for all of it.", s.Disk.Limit)
	one("disk_used_bytes", "Disk that the swap files take.", s.Disk.Used)
	one("disk_stalled", "1 while a call on the disk is overdue.", map[bool]int64{true: 1}[s.Disk.Stalled])
	one("disk_live_bytes", "Records on disk that are still wanted.", s.Disk.Live)

	w := s.Swap
	by("swapped_out_total", "Entries that left RAM for disk.", "state", map[string]int64{"dirty": w.EntriesOut, "clean": w.CleanOut})
	one("swapped_out_bytes_total", "The size of the dirty ones.", w.BytesOut)
	one("swapped_in_total", "Entries brought back into RAM.", w.EntriesIn)
	by("disk_io_bytes_total", "Traffic to the swap files.", "op", map[string]int64{"read": w.BytesRead, "write": w.BytesWritten})
	by("disk_errors_total", "Failed reads and writes.", "op", map[string]int64{"read": w.ReadErrors, "write": w.WriteErrors})
	one("compacted_bytes_total", "Records moved by compaction.", w.BytesMoved)
	ratio := prometheus.NewDesc("swapcache_compression_ratio", "The size of the values that were written, for each byte that they took; 0 without compression.", nil, nil)
	out <- prometheus.MustNewConstMetric(ratio, prometheus.GaugeValue, w.CompressionRatio)
}
