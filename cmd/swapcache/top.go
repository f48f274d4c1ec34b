package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/swapcache/swapcache/internal/cli/screen"
	"github.com/swapcache/swapcache/kv"
)

// frame is a snapshot, with the rates since the one before.
type frame struct {
	snapshot
	PerSecond rates
}

type rates struct {
	RAMHits, DiskHits, Misses, Sets, Deletes, Evictions, BytesWritten, BytesRead int64
}

func newFrame(before, now snapshot) frame {
	rate := func(of func(snapshot) int64) int64 {
		return int64(float64(of(now)-of(before))/now.Time.Sub(before.Time).Seconds() + 0.5)
	}
	return frame{now, rates{
		RAMHits:      rate(func(s snapshot) int64 { return s.RAMHits }),
		DiskHits:     rate(func(s snapshot) int64 { return s.DiskHits }),
		Misses:       rate(func(s snapshot) int64 { return s.Misses }),
		Sets:         rate(func(s snapshot) int64 { return s.Sets }),
		Deletes:      rate(func(s snapshot) int64 { return s.Deletes }),
		BytesWritten: rate(func(s snapshot) int64 { return s.Swap.BytesWritten }),
		BytesRead:    rate(func(s snapshot) int64 { return s.Swap.BytesRead }),
		Evictions: rate(func(s snapshot) int64 {
			e := s.Evictions
			return e.Expired + e.Live()
		}),
	}}
}

func top(c *call, store target) error {
	if c.interval <= 0 || c.frames < 0 {
		return usageError{errors.New("top: -interval must be positive, and -n must not be negative")}
	}
	terminal := screen.New(c.out)
	before, err := takeSnapshot(store)
	for n, ticks := 0, time.Tick(c.interval); err == nil && (c.frames == 0 || n < c.frames); n++ {
		select {
		case <-c.ctx.Done():
			return nil
		case <-ticks:
		}
		now, errSnapshot := takeSnapshot(store)
		f := newFrame(before, now)
		before = now
		switch {
		case errSnapshot != nil:
			err = errSnapshot
		case c.json:
			err = json.NewEncoder(c.out).Encode(f)
		case terminal != nil:
			terminal.Draw(f.lines(terminal)...)
		default:
			err = printLines(c.out, append(f.lines(nil), ""))
		}
	}
	return err
}

// topClasses is how many size classes are shown: those with the most memory.
const topClasses = 8

func (f frame) lines(terminal *screen.Screen) []string {
	bar := func(label string, n, of int64) string { return terminal.Bar(label, n, of, size(n)+" of "+size(of)) }
	r := f.PerSecond
	lines := []string{
		line(f.Time.Format(time.TimeOnly), "%s entries", count(f.Entries)),
		bar("RAM", f.Memory.Size-f.Memory.Free, f.Memory.Size),
		line("", "%s values, %s index", size(f.Memory.Values), size(f.Memory.Index)),
	}
	if f.Disk.Size > 0 {
		lines = append(lines, bar("Disk", f.Disk.Live, f.Disk.Size), line("", "%s/s written, %s/s read", size(r.BytesWritten), size(r.BytesRead)))
	}
	lines = append(lines,
		line("Reads/s", "%s from RAM, %s from disk, %s missed", count(r.RAMHits), count(r.DiskHits), count(r.Misses)),
		line("Writes/s", "%s sets, %s deletes, %s evictions", count(r.Sets), count(r.Deletes), count(r.Evictions)),
		line("Size classes", "%d, by blocks in use", len(f.SizeClasses)))
	classes := slices.SortedStableFunc(slices.Values(f.SizeClasses), func(a, b kv.SizeClass) int { return cmp.Compare(b.Bytes, a.Bytes) })
	for _, class := range classes[:min(len(classes), topClasses)] {
		lines = append(lines, terminal.Bar(fmt.Sprintf("%10s B", count(int64(class.BlockSize))), class.Used, class.Blocks,
			fmt.Sprintf("%s in %s", count(class.Used), size(class.Bytes))))
	}
	return append(lines, f.processLines()...)
}
