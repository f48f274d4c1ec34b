package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/swapcache/swapcache/internal/cli/screen"
)

// comparison is the results of one trace at several sizes.
type comparison []summary

func (c comparison) write(w io.Writer, asJSON bool) error {
	if len(c) == 0 {
		return nil
	}
	if asJSON {
		return writeJSON(w, c)
	}
	var b strings.Builder
	fmt.Fprintf(&b, "\n%s\n\n", c[0].operations())
	if err := c.writeTable(&b); err != nil {
		return err
	}
	var mostWritten size
	for _, s := range c {
		mostWritten = max(mostWritten, s.DiskWritten)
	}
	c.plot(&b, "Hit ratio", func(s summary) (float64, string) { return s.HitRatio, percent(s.HitRatio) })
	c.plot(&b, "Byte hit ratio", func(s summary) (float64, string) { return s.ByteHitRatio, percent(s.ByteHitRatio) })
	if mostWritten > 0 {
		c.plot(&b, "SSD writes", func(s summary) (float64, string) {
			return screen.Fraction(int64(s.DiskWritten), int64(mostWritten)), s.DiskWritten.String()
		})
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (c comparison) writeTable(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "MEMORY\tDISK\tHIT RATIO\tIN RAM\tBYTE HIT RATIO\tSSD WRITES\tTOO LARGE\t")
	for _, s := range c {
		fmt.Fprintf(table, "%v\t%v\t%s\t%s\t%s\t%v\t%s\t\n",
			s.MemoryLimit, s.DiskLimit, percent(s.HitRatio), percent(s.RAM.HitRatio), percent(s.ByteHitRatio), s.DiskWritten, count(s.TooLarge))
	}
	return table.Flush()
}

// plot draws a bar for each size. The figure gives its length, from 0 to 1, and the text after it.
func (c comparison) plot(w io.Writer, title string, figure func(summary) (float64, string)) {
	const steps = 1000
	var page *screen.Screen // nil has the default width, so the plot is the same wherever it goes
	fmt.Fprintf(w, "\n%s\n", title)
	for _, s := range c {
		length, text := figure(s)
		fmt.Fprintln(w, page.Bar(fmt.Sprintf("%9v + %-8v", s.MemoryLimit, s.DiskLimit), int64(length*steps), steps, text))
	}
}
