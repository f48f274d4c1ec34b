package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/swapcache/swapcache/kv"
)

// snapshot is a store at one moment.
type snapshot struct {
	Time time.Time
	kv.Stats
	SizeClasses []kv.SizeClass
	Processes   []kv.Process // the others
}

func takeSnapshot(store target) (snapshot, error) {
	classes, errClasses := store.SizeClasses()
	processes, errProcesses := store.Processes()
	processes = slices.DeleteFunc(processes, func(p kv.Process) bool { return p.Self })
	stats, errStats := store.stats()
	return snapshot{time.Now(), stats, append([]kv.SizeClass{}, classes...), processes}, errors.Join(errClasses, errProcesses, errStats)
}

func size(n int64) string  { return humanize.IBytes(uint64(max(n, 0))) }
func count(n int64) string { return humanize.Comma(n) }

func line(label, format string, args ...any) string {
	return fmt.Sprintf("%-12s %s", label, fmt.Sprintf(format, args...))
}

func (s snapshot) memoryLine() string {
	m := s.Memory
	return fmt.Sprintf("%s values, %s index, %s buffers, %s tables, %s free", size(m.Values), size(m.Index), size(m.Buffers), size(m.Tables), size(m.Free))
}

func (s snapshot) processLines() []string {
	lines := []string{line("Processes", "%d attached, %s repairs", len(s.Processes), count(s.Repairs))}
	for _, p := range s.Processes {
		lines = append(lines, line("", "PID %d, for %v", p.PID, s.Time.Sub(p.Since).Round(time.Second)))
	}
	return lines
}

func printLines(w io.Writer, lines []string) error {
	_, err := io.WriteString(w, strings.Join(lines, "\n")+"\n")
	return err
}

// statDirectory prints the figures that a directory has. The rest were in RAM, and went with the process.
func statDirectory(c *call, store target) error {
	stats, err := store.stats()
	if err != nil {
		return err
	}
	type disk struct{ Size, Used, Live int64 }
	s := struct {
		Entries int64
		Start   kv.StartStats
		Disk    disk
		Losses  string `json:",omitempty"`
	}{Entries: stats.Entries, Start: stats.Start, Disk: disk{stats.Disk.Size, stats.Disk.Used, stats.Disk.Live}}
	if store.losses != nil {
		s.Losses = strings.ReplaceAll(store.losses.Error(), "\n", "; ")
	}
	if c.json {
		return c.printJSON(s)
	}
	ending := map[kv.Ending]string{kv.Nothing: "with nothing saved", kv.Closed: "closed", kv.Killed: "killed", kv.Unproven: "unproven"}
	lines := []string{
		line("Entries", "%s", count(s.Entries)),
		line("Ended", "%s", ending[s.Start.After]),
		line("Disk", "%s: %s used, %s live", size(s.Disk.Size), size(s.Disk.Used), size(s.Disk.Live)),
	}
	if s.Losses != "" {
		lines = append(lines, line("Losses", "%s", s.Losses))
	}
	return printLines(c.out, lines)
}

func stat(c *call, store target) error {
	if store.directory {
		return statDirectory(c, store)
	}
	s, err := takeSnapshot(store)
	if err != nil {
		return err
	}
	if c.json {
		return c.printJSON(s)
	}
	e, w, disk := s.Evictions, s.Swap, "none"
	if d := s.Disk; d.Size > 0 {
		disk = fmt.Sprintf("%s: %s used, %s live, %s I/O", size(d.Size), size(d.Used), size(d.Live), map[bool]string{true: "direct", false: "buffered"}[d.DirectIO])
		if d.Stalled {
			disk += ", not answering"
		}
	}
	return printLines(c.out, append([]string{
		line("Entries", "%s", count(s.Entries)),
		line("Start", "after %v: %s entries back, %s dropped, in %v", s.Start.After, count(s.Start.Entries), count(s.Start.Dropped), s.Start.Took.Round(time.Millisecond)),
		line("RAM", "%s: %s", size(s.Memory.Size), s.memoryLine()),
		line("Disk", "%s", disk),
		line("Reads", "%s from RAM, %s from disk, %s missed", count(s.RAMHits), count(s.DiskHits), count(s.Misses)),
		line("Writes", "%s sets, %s deletes", count(s.Sets), count(s.Deletes)),
		line("Evictions", "%s expired, %s for RAM, %s for disk, %s for the index, %s for faults, %s for the write budget",
			count(e.Expired), count(e.MemoryFull), count(e.DiskFull), count(e.IndexFull), count(e.Fault), count(e.WriteBudget)),
		line("Swapped", "%s out (%s), %s out without a write, %s in%s", count(w.EntriesOut), size(w.BytesOut), count(w.CleanOut), count(w.EntriesIn), compression(w)),
		line("I/O", "%s written (%.2f× the entries), %s read, %s compacted, %s errors", size(w.BytesWritten), w.WriteAmplification, size(w.BytesRead), size(w.BytesMoved), count(w.ReadErrors+w.WriteErrors)),
	}, s.processLines()...))
}

func compression(w kv.SwapStats) string {
	if w.CompressionRatio == 0 {
		return ""
	}
	return fmt.Sprintf(", compressed %.2f×", w.CompressionRatio)
}
