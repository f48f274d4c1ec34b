package main

import (
	"fmt"
	"slices"
	"strings"
)

// targets has each benchmark's, by its name.
var targets = map[string][]target{
	"ram": {
		{figures: "gets", of: ratioToPeer, want: higher, bound: 1.5},
		{figures: "gets", of: ratioToPeer, want: higher, bound: 2, stretch: true},
		{figures: "90/10", of: ratioToPeer, want: higher, bound: 1.5},
		{figures: "sets", of: ratioToPeer, want: higher, bound: 1.1},
	},
	"density": {
		{figures: "RSS per entry", of: ratioToPeer, want: lower, bound: 0.85},
		{figures: "Go heap", want: lower, bound: 4},
	},
	"tiered": {
		{of: ratioToPeer, want: higher, bound: 2},
		{of: ratioToPeer, want: higher, bound: 3, stretch: true},
	},
	"direct": {
		{of: ratioToPeer, want: higher, bound: 0.85},
		{of: ratioToPeer, want: higher, bound: 0.95, stretch: true},
	},
	"latency": {{figures: "p99 ", of: ratioToPeer, want: lower, bound: 3}},
	"overwrite": {
		{figures: "amplification", want: lower, bound: 2.5},
		{figures: "lost", want: lower, bound: 0},
	},
	"restart": {
		{figures: "Open after Close ÷", want: lower, bound: 0.1},
		{figures: "scan speed", want: higher, bound: 0.5},
		{figures: "peak RSS", want: lower, bound: 1},
	},
	"batch": {{of: ratioToPeer, want: higher, bound: 1.4}},
	"typed": {{figures: "gets", of: ratioToPeer, want: higher, bound: 10}},
	"memcached": {
		{figures: "kept of a burst", want: higher, bound: 100},
		{figures: "gets of 256 MiB", of: ratioToPeer, want: higher, bound: 0.9},
	},
	"capacity": {
		{figures: "lost", want: lower, bound: 0},
		{figures: "index per entry", want: lower, bound: 16, stretch: true},
	},
	"hit-ratio": {
		{figures: "mean", of: ratioToPeer, peer: "ristretto", want: higher, bound: 1},
		{figures: "mean", of: leadOverPeer, want: higher, bound: -1},
		{figures: "mean", of: ratioToPeer, want: higher, bound: 1, stretch: true},
	},
	"rss":    {{want: lower, bound: 8}},
	"shared": {{figures: "gets", of: ratioToPeer, want: higher, bound: 0.9}},
	"redis":  {{figures: "gets", of: ratioToPeer, want: higher, bound: 30}},
	"counter": {
		{figures: "increment", of: ratioToPeer, want: lower, bound: 1.5},
		{figures: "allocations", want: lower, bound: 0},
	},
	"growth": {{figures: "keys held", want: higher, bound: 25}},
	"repair": {{want: lower, bound: 1000}},
	"alloc": {
		{of: ratioToPeer, want: higher, bound: 2},
		{figures: "gain", want: higher, bound: 1.5},
	},
	"local":         {{of: ratioToPeer, peer: "glibc", want: higher, bound: 1}},
	"replay":        {{of: ratioToPeer, peer: "make", want: higher, bound: 15}},
	"fragmentation": {{want: lower, bound: 1.3}},
	"column":        {{of: ratioToPeer, want: higher, bound: 0.7}},
}

// target is a bound on some of swapcache's figures.
type target struct {
	figures string // how their names start; "" is all of the benchmark's
	of      measure
	peer    string // "" is the best
	want    goal   // higher for at least the bound, and lower for at most
	bound   float64
	stretch bool // hoped for, beyond what is required
}

// measure says what a target bounds.
type measure int

const (
	ownValue measure = iota
	ratioToPeer
	leadOverPeer // the difference
)

// verdicts says how the row stands against each target that is about it.
func (r row) verdicts(targets []target) string {
	var verdicts []string
	for _, t := range targets {
		value, ok := t.measured(r)
		if !ok {
			continue
		}
		verdict := "met"
		if t.want.prefers(t.bound, value) {
			verdict = "**missed**"
		}
		verdicts = append(verdicts, t.String()+": "+verdict)
	}
	return strings.Join(verdicts, "; ")
}

// measured returns what the target bounds, unless it is not about the row, or a store that it needs did not run.
func (t target) measured(r row) (value float64, ok bool) {
	if !strings.HasPrefix(r.name, t.figures) {
		return 0, false
	}
	own, theirs, ok := r.beside(t.peer)
	switch t.of {
	case ratioToPeer:
		return own / theirs, ok && theirs != 0
	case leadOverPeer:
		return own - theirs, ok
	}
	value, ok = r.values["swapcache"]
	return value, ok
}

func (t target) String() string {
	sign := "≥"
	if t.want == lower {
		sign = "≤"
	}
	text := fmt.Sprintf("%s %g", sign, t.bound)
	switch {
	case t.of == ratioToPeer:
		text = strings.TrimSpace(text + "× " + t.peer)
	case t.of == leadOverPeer && t.peer == "":
		text = fmt.Sprintf("%s best %+g", sign, t.bound)
	case t.of == leadOverPeer:
		text = fmt.Sprintf("%s %s %+g", sign, t.peer, t.bound)
	}
	if t.stretch {
		return "stretch " + text
	}
	return text
}

// checkTargets keeps a target from vanishing when its figure is renamed.
func (res result) checkTargets(targets []target) error {
	for _, t := range targets {
		if !slices.ContainsFunc(res.rows, func(r row) bool { return strings.HasPrefix(r.name, t.figures) }) {
			return fmt.Errorf("no figure starts with %q, as a target expects", t.figures)
		}
	}
	return nil
}
