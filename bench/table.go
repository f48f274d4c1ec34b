package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

const (
	absent   = "–"
	lossMark = "▼"
)

// table gives the medians in Markdown, with swapcache's as a ratio to the best peer's, and the targets.
func (res result) table(targets []target) string {
	lines := [][]string{append([]string{""}, res.stores...)}
	ratios, verdicts := []string{res.ratioHeading()}, []string{"target"}
	for _, r := range res.rows {
		line := []string{r.name}
		for _, store := range res.stores {
			line = append(line, r.cell(store))
		}
		ratio, loses := r.ratio()
		if loses {
			ratio = "**" + ratio + "**"
		}
		lines, ratios, verdicts = append(lines, line), append(ratios, ratio), append(verdicts, r.verdicts(targets))
	}
	rule := "|---|" + strings.Repeat("--:|", len(res.stores))
	addColumn := func(cells []string, alignment string) {
		if strings.Join(cells[1:], "") == "" {
			return
		}
		rule += alignment
		for i, cell := range cells {
			lines[i] = append(lines[i], cell)
		}
	}
	addColumn(ratios, "--:|")
	addColumn(verdicts, "---|")

	var b strings.Builder
	for i, line := range lines {
		if fmt.Fprintf(&b, "| %s |\n", strings.Join(line, " | ")); i == 0 {
			fmt.Fprintln(&b, rule)
		}
	}
	return b.String()
}

func (res result) ratioHeading() string {
	if peers := slices.DeleteFunc(slices.Clone(res.stores), func(s string) bool { return !isPeer(s) }); len(peers) == 1 {
		return "swapcache ÷ " + peers[0]
	}
	return "swapcache ÷ best peer"
}

func (r row) cell(store string) string {
	if v, ok := r.values[store]; ok {
		return format(v)
	}
	return absent
}

// ratio is "" if there is nothing to compare.
func (r row) ratio() (text string, loses bool) {
	own, best, ok := r.beside("")
	if !ok {
		return "", false
	}
	if text = absent; best != 0 {
		text = format(own/best) + "×"
	}
	if loses = r.goal.prefers(best, own); loses {
		text = lossMark + " " + text
	}
	return text, loses
}

// format gives three significant digits or so.
func format(v float64) string {
	switch size := math.Abs(v); {
	case size >= 100 || v == 0:
		return fmt.Sprintf("%.0f", v)
	case size >= 10:
		return fmt.Sprintf("%.1f", v)
	case size < 0.1:
		return fmt.Sprintf("%.3f", v)
	}
	return fmt.Sprintf("%.2f", v)
}
