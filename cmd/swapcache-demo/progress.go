package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"

	"github.com/swapcache/swapcache"
)

// progress shows how far the run is: as live bars on a terminal, and as plain lines anywhere else.
type progress struct {
	out   io.Writer
	cache cache
	width func() int // of the terminal; nil if there is none
	start time.Time
	done  atomic.Int64 // of total
	quit  chan struct{}

	mu    sync.Mutex // guards the rest, and out
	phase string     // "" when there is nothing to show
	total int64      // 0 if unknown
	drawn int        // lines that the next frame replaces
}

func startProgress(out io.Writer, c cache) *progress {
	p := &progress{out: out, cache: c, start: time.Now(), quit: make(chan struct{})}
	interval := 2 * time.Second
	if f, ok := out.(*os.File); ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb" {
		interval = 100 * time.Millisecond
		p.width = func() int {
			if w, _, err := term.GetSize(int(f.Fd())); err == nil && w > 0 {
				return w
			}
			return 80
		}
	}
	go func() {
		for ticks := time.Tick(interval); ; {
			select {
			case <-p.quit:
				return
			case <-ticks:
				p.mu.Lock()
				p.show()
				p.mu.Unlock()
			}
		}
	}()
	return p
}

// begin shows how the last phase ended, and starts the next.
func (p *progress) begin(phase string, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.show()
	p.phase, p.total = phase, total
	p.done.Store(0)
}

func (p *progress) stop() {
	close(p.quit)
	p.begin("", 0)
}

func (p *progress) show() {
	if p.phase == "" {
		return
	}
	stats := p.cache.Stats()
	ram, done, percent := stats.Memory.Size-stats.Memory.Free, p.done.Load(), "    "
	if p.total > 0 {
		percent = fmt.Sprintf("%3.0f%%", 100*fraction(done, p.total))
	}
	elapsed := time.Since(p.start).Seconds()
	if p.width == nil {
		fmt.Fprintf(p.out, "%5.1fs  %-12s %s  RAM %v of %v  SSD %v of %v\n",
			elapsed, p.phase, percent, size(ram), size(stats.Memory.Size), size(stats.Disk.Live), size(stats.Disk.Size))
		return
	}
	width := p.width()
	row := func(label string, n, of int64, note string) string {
		cells := min(max(width-36, 4), 40)
		filled := int(fraction(n, of)*float64(cells) + 0.5)
		return fmt.Sprintf("%-12s %s%s %s", label, strings.Repeat("█", filled), strings.Repeat("░", cells-filled), note)
	}
	p.draw(width,
		row(p.phase, done, p.total, fmt.Sprintf("%s  %.1f s", percent, elapsed)),
		row("RAM", ram, stats.Memory.Size, fmt.Sprintf("%v of %v", size(ram), size(stats.Memory.Size))),
		row("SSD", stats.Disk.Live, stats.Disk.Size, fmt.Sprintf("%v of %v", size(stats.Disk.Live), size(stats.Disk.Size))),
		hitLine(stats))
}

func hitLine(stats swapcache.Stats) string {
	return fmt.Sprintf("%-12s %s RAM, %s SSD, %s missed", "reads", count(stats.RAMHits), count(stats.DiskHits), count(stats.Misses))
}

// draw replaces the last frame. It cuts lines to the width, because one that wrapped would not be replaced.
func (p *progress) draw(width int, lines ...string) {
	var frame strings.Builder
	if p.drawn > 0 {
		fmt.Fprintf(&frame, "\x1b[%dA", p.drawn)
	}
	for _, line := range lines {
		fmt.Fprintf(&frame, "\r%.*s\x1b[K\n", width-1, line)
	}
	p.drawn = len(lines)
	fmt.Fprint(p.out, frame.String())
}

func fraction(n, of int64) float64 {
	if of == 0 {
		return 0
	}
	return min(float64(n)/float64(of), 1)
}
