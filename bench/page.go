package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const pageFile = "performance.md"

// section gives a benchmark's part of the page.
func (b benchmark) section(res result, withChart bool) string {
	text := "### " + b.title + "\n\n"
	if withChart {
		text += fmt.Sprintf("![Bar chart of the table below](charts/%s.svg)\n\n", b.name)
	}
	text += res.table(targets[b.name]) + "\n"
	if b.once || *rounds == 1 {
		text += fmt.Sprintf("One round of `-run %s -time %v`.", b.name, *duration)
	} else {
		text += fmt.Sprintf("Medians of `-run %s -rounds %d -time %v`.", b.name, *rounds, *duration)
	}
	if *traces == "" && slices.Contains(b.shapes, productionMix) {
		text += " The production mix is left out, as it needs `-traces`."
	}
	return text + "\n"
}

// publish puts a benchmark's table and chart into the docs.
func (b benchmark) publish(docs string, res result) error {
	if b.chartColumns > 0 {
		charts := filepath.Join(docs, "charts")
		if err := os.MkdirAll(charts, 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(charts, b.name+".svg"), []byte(res.chart(b.title, b.chartColumns)), 0o644); err != nil {
			return err
		}
	}
	return rewritePage(docs, b.name, b.section(res, b.chartColumns > 0))
}

func rewritePage(docs, name, body string) error {
	path := filepath.Join(docs, pageFile)
	page, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("%w; run it in bench/, or give -docs", err)
	}
	text, err := replaceSection(string(page), name, body)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return os.WriteFile(path, []byte(text), 0o644)
}

// replaceSection puts body between the named markers. If the page has neither, they go at its end.
func replaceSection(page, name, body string) (string, error) {
	begin, end := "<!-- begin "+name+" -->", "<!-- end "+name+" -->"
	section := begin + "\n\n" + body + "\n" + end
	if !strings.Contains(page, begin) && !strings.Contains(page, end) {
		return page + "\n" + section + "\n", nil
	}
	before, rest, _ := strings.Cut(page, begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok || strings.Count(page, begin) > 1 || strings.Count(page, end) > 1 {
		return "", fmt.Errorf("it needs one %s, and then one %s", begin, end)
	}
	return before + section + after, nil
}
