package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// printTable prints the median of each figure for each store, and swapcache's as a ratio to the best peer's.
func printTable(title string, names []string, results map[string][][]figure) {
	hasPeers := slices.Contains(names, "swapcache") && slices.ContainsFunc(names, isPeer)
	head := append([]string{""}, names...)
	if hasPeers {
		head = append(head, "swapcache ÷ best peer")
	}
	fmt.Printf("### %s\n\n| %s |\n|---|%s\n", title, strings.Join(head, " | "), strings.Repeat("--:|", len(head)-1))
	for i, f := range results[names[0]][0] {
		row := []string{f.Name}
		var peers []float64
		for _, name := range names {
			m := median(results[name], i)
			if row = append(row, format(m)); isPeer(name) {
				peers = append(peers, m)
			}
		}
		if hasPeers {
			row = append(row, ratio(median(results["swapcache"], i), peers, f.Goal))
		}
		fmt.Printf("| %s |\n", strings.Join(row, " | "))
	}
	fmt.Println()
}

func isPeer(name string) bool { return !strings.HasPrefix(name, "swapcache") }

func median(rounds [][]figure, i int) float64 {
	var values []float64
	for _, figures := range rounds {
		values = append(values, figures[i].Value)
	}
	slices.Sort(values)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

func ratio(ours float64, peers []float64, g goal) string {
	switch g {
	case higher:
		return fmt.Sprintf("%.2f×", ours/slices.Max(peers))
	case lower:
		return fmt.Sprintf("%.2f×", ours/slices.Min(peers))
	default:
		return ""
	}
}

// format gives three significant digits or so.
func format(v float64) string {
	switch {
	case math.Abs(v) >= 100 || v == 0:
		return fmt.Sprintf("%.0f", v)
	case math.Abs(v) >= 10:
		return fmt.Sprintf("%.1f", v)
	}
	return fmt.Sprintf("%.2f", v)
}
