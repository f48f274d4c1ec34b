package main

import (
	"math"
	"slices"
	"strings"
)

// cannot is a figure's value when the store cannot do the work. JSON has no NaN.
const cannot = math.MaxFloat64

// result is a benchmark's medians.
type result struct {
	stores []string
	rows   []row
}

// row is one figure, for each store that has it.
type row struct {
	name   string
	goal   goal
	values map[string]float64
}

// medians makes rows of each store's rounds, which list the same figures in the same order.
func medians(stores []string, rounds map[string][][]figure) (rows []row) {
	for i, f := range rounds[stores[0]][0] {
		r := row{f.Name, f.Goal, map[string]float64{}}
		for _, store := range stores {
			var values []float64
			for _, figures := range rounds[store] {
				values = append(values, figures[i].Value)
			}
			if slices.Sort(values); !slices.Contains(values, cannot) {
				r.values[store] = (values[len(values)/2] + values[(len(values)-1)/2]) / 2
			}
		}
		rows = append(rows, r)
	}
	return rows
}

func isPeer(name string) bool { return !strings.HasPrefix(name, "swapcache") }

// beside returns swapcache's value and a peer's, which is the best one's if peer is "".
func (r row) beside(peer string) (own, theirs float64, ok bool) {
	own, haveOwn := r.values["swapcache"]
	for name, v := range r.values {
		if isPeer(name) && (peer == "" || peer == name) && (!ok || r.goal.prefers(v, theirs)) {
			theirs, ok = v, true
		}
	}
	return own, theirs, ok && haveOwn && r.goal != forInformation
}

// prefers reports whether a is strictly better than b.
func (g goal) prefers(a, b float64) bool { return g == higher && a > b || g == lower && a < b }
