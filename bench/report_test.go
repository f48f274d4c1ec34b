package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// oneRow is a figure of swapcache, of two peers, and of a variant that would beat them all if it counted.
func oneRow(g goal, own, a, b float64) result {
	stores, variant := []string{"swapcache", "a", "b", "swapcache+huge"}, 999.0
	if g == lower {
		variant = 0
	}
	rounds := map[string][][]figure{}
	for i, v := range []float64{own, a, b, variant} {
		rounds[stores[i]] = [][]figure{{{"gets", v, g}}}
	}
	return result{stores, medians(stores, rounds)}
}

func TestRatioAndTarget(t *testing.T) {
	speed := []target{{of: ratioToPeer, want: higher, bound: 1.5}, {of: ratioToPeer, want: higher, bound: 2, stretch: true}}
	for _, c := range []struct {
		name    string
		res     result
		targets []target
		ending  string
	}{
		{"win", oneRow(higher, 6, 4, 2), nil, "| 6.00 | 4.00 | 2.00 | 999 | 1.50× |"},
		{"tie", oneRow(higher, 4, 4, 2), nil, "| 1.00× |"},
		{"loss", oneRow(higher, 3, 4, 2), nil, "| **▼ 0.75×** |"},
		{"win by less", oneRow(lower, 1, 4, 2), nil, "| 0.50× |"},
		{"loss by more", oneRow(lower, 3, 4, 2), nil, "| **▼ 1.50×** |"},
		{"loss to zero", oneRow(lower, 3, 0, 2), nil, "| **▼ –** |"},
		{"a peer cannot", oneRow(higher, 3, cannot, 2), nil, "| – | 2.00 | 999 | 1.50× |"},
		{"no peer can", oneRow(higher, 3, cannot, cannot), speed, "| – | – | 999 |"},
		{"information", oneRow(forInformation, 3, 4, 2), speed, "| 999 |"},
		{"on the bound", oneRow(higher, 6, 4, 2), speed, "| ≥ 1.5×: met; stretch ≥ 2×: **missed** |"},
		{"named peer", oneRow(higher, 3, 4, 2), []target{{of: ratioToPeer, peer: "b", want: higher, bound: 1}}, "| ≥ 1× b: met |"},
		{"lead", oneRow(higher, 3.5, 4, 2), []target{{of: leadOverPeer, want: higher, bound: -1}}, "| ≥ best -1: met |"},
		{"own value", oneRow(forInformation, 3, 4, 2), []target{{want: lower, bound: 2.5}}, "| ≤ 2.5: **missed** |"},
		{"another figure's", oneRow(higher, 6, 4, 2), []target{{figures: "sets", want: higher, bound: 1}}, "| 1.50× |"},
	} {
		if got := c.res.table(c.targets); !strings.HasSuffix(got, c.ending+"\n") {
			t.Errorf("%s: want the table to end in %q:\n%s", c.name, c.ending, got)
		}
	}
}

func TestMedian(t *testing.T) {
	for want, values := range map[float64][]float64{2: {9, 1, 2}, 3: {4, 9, 1, 2}} {
		var rounds [][]figure
		for _, v := range values {
			rounds = append(rounds, []figure{{"gets", v, higher}})
		}
		if got := medians([]string{"a"}, map[string][][]figure{"a": rounds})[0].values["a"]; got != want {
			t.Errorf("the median of %v is %v, want %v", values, got, want)
		}
	}
}

func TestTargetsHaveTheirFigures(t *testing.T) {
	for name := range targets {
		if !slices.ContainsFunc(benchmarks, func(b benchmark) bool { return b.name == name }) {
			t.Errorf("%s has targets, but is no benchmark", name)
		}
	}
	if oneRow(higher, 1, 1, 1).checkTargets([]target{{figures: "sets"}}) == nil {
		t.Error("a target without a figure passed")
	}
}

func TestReplaceSection(t *testing.T) {
	marked := func(name, body string) string {
		return "<!-- begin " + name + " -->\n\n" + body + "\n<!-- end " + name + " -->\n"
	}
	other := "prose\n" + marked("ram-2", "other\n")
	for _, c := range []struct{ name, page, want string }{
		{"replace", other + marked("ram", "old\n") + "more\n", other + marked("ram", "new\n") + "more\n"},
		{"append", other, other + "\n" + marked("ram", "new\n")},
		{"no end", "<!-- begin ram -->\n" + other, ""},
		{"no beginning", "<!-- end ram -->\n", ""},
		{"backwards", "<!-- end ram -->\n<!-- begin ram -->\n", ""},
		{"twice", marked("ram", "") + marked("ram", ""), ""},
	} {
		if got, err := replaceSection(c.page, "ram", "new\n"); got != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%s: got %q, %v; want %q", c.name, got, err, c.want)
		}
	}
}

func TestPublish(t *testing.T) {
	docs, b := t.TempDir(), benchmark{name: "demo", title: "a < b", shapes: []string{productionMix}, chartColumns: 1}
	path := filepath.Join(docs, pageFile)
	must(os.WriteFile(path, []byte("prose\n"), 0o600))
	must(b.publish(docs, oneRow(higher, 7, 4, 2)))
	must(b.publish(docs, oneRow(higher, 3, cannot, 2)))
	page := readText(path)
	for text, want := range map[string]int{"prose": 1, "### a < b": 1, "charts/demo.svg": 1, "3.00": 1, "7.00": 0, "needs `-traces`": 1} {
		if strings.Count(page, text) != want {
			t.Errorf("want %q %d times in:\n%s", text, want, page)
		}
	}
	var chart struct {
		Bars []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"g>rect"`
	}
	if err := xml.Unmarshal([]byte(readText(filepath.Join(docs, "charts", "demo.svg"))), &chart); err != nil {
		t.Fatal(err)
	}
	if bars := chart.Bars; len(bars) != 4 || bars[1].Width != 0 || bars[3].Width != barWidth {
		t.Errorf("the bars are %v", bars)
	}
}
