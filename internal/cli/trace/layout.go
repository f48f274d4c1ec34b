package trace

import (
	"bytes"
	"errors"
	"regexp"
	"slices"
)

const (
	sampleLines = 32
	maxTitles   = 8
)

var (
	delimiters = []byte("\t;,| ")
	totalName  = regexp.MustCompile(`(?i)^(grand )?(total|sum):?$`)
	excelHint  = regexp.MustCompile(`(?i)^"?sep=.?"?$`)
	number     = regexp.MustCompile(`^\d+$`)
)

// layout is how a trace's rows are arranged.
type layout struct {
	columns
	delimiter byte
	header    []byte // nil if there is none
	// unquotedKeys says that a row with too many cells has delimiters in its key. Twitter's keys are written as they are.
	unquotedKeys bool
}

// repeatsHeader is true of a later copy of the header, which joining files leaves.
// In a file of one column it could be a key, and counts as one.
func (l *layout) repeatsHeader(row line) bool { return l.width > 1 && bytes.Equal(row.text, l.header) }

// detectLayout works out the layout from the first lines, and parts them into titles and rows.
func detectLayout(sample []line) (l layout, titles, rows []line, err error) {
	if len(sample) > 0 && excelHint.Match(sample[0].text) {
		sample = sample[1:]
	}
	for i, row := range sample[:min(len(sample), maxTitles+1)] {
		if l, ok := asHeader(row.text); ok {
			if l.key == absent {
				return l, nil, nil, row.wrap(errors.New(`the header has no column named "key"`))
			}
			return l, sample[:i], sample[i+1:], l.checkSizes(row, sample[i+1:])
		}
		if isData(row.text) {
			break
		}
	}
	if l, ok := asPublished(sample); ok {
		n := l.countPublishedTitles(sample)
		return l, sample[:n], sample[n:], nil
	}
	l = layout{columns: columnsOf("key,size"), delimiter: bestDelimiter(sample)}
	n := l.countTitles(sample)
	return l, sample[:n], sample[n:], nil
}

func asHeader(text []byte) (layout, bool) {
	for _, delimiter := range delimiters {
		cells, err := split(nil, text, delimiter)
		l := layout{columns: columnsNamed(cells), delimiter: delimiter, header: text}
		switch {
		case err != nil, slices.ContainsFunc(cells, number.Match):
		case delimiter == ' ' && (l.key == absent || l.size == absent || len(cells) > 2 && l.op == absent): // prose
		case len(cells) == 1 && l.key == 0:
			if bytes.IndexByte(text, delimiter) < 0 {
				l.delimiter = ','
			}
			return l, true
		case len(cells) > 1 && (l.key != absent || l.size != absent):
			return l, true
		}
	}
	return layout{}, false
}

// checkSizes refuses a header that seems to have sizes in a column that would be passed over.
func (l *layout) checkSizes(header line, rows []line) error {
	numbers := l.key == 0 && l.op != 1 && l.count != 1 && len(rows) > 0 && hasSize(rows[0].text, l.delimiter)
	if l.size == absent && (numbers || bytes.Contains(bytes.ToLower(header.text), []byte("size"))) {
		return header.wrap(errors.New(`the header has no column named "size"; name the one with sizes in bytes so, or leave only the keys`))
	}
	return nil
}

// isData reports whether a line is plainly a request, and so cannot be a title.
func isData(text []byte) bool {
	return number.Match(bytes.Trim(text, " \t\",;|")) ||
		slices.ContainsFunc(delimiters, func(d byte) bool { return d != ' ' && hasSize(text, d) && !isProse(text, d) })
}

func hasSize(text []byte, delimiter byte) bool {
	cells, err := split(nil, text, delimiter)
	if err != nil || len(cells) != 2 {
		return false
	}
	_, err = parseSize(cells[1])
	return err == nil
}

// isProse reports whether a line's first cell is several words, as in "Exported 3 May, 2026".
func isProse(text []byte, delimiter byte) bool {
	cells, _ := split(nil, text, delimiter)
	return len(cells) > 0 && len(bytes.Fields(cells[0])) > 1
}

// bestDelimiter returns the delimiter that gives the most rows a size, or else the one that appears in the most rows.
func bestDelimiter(sample []line) byte {
	best, most := byte(','), 0
	for _, delimiter := range delimiters {
		score, sized := 0, 0
		for _, row := range sample {
			if hasSize(row.text, delimiter) {
				sized++
			} else if delimiter != ' ' && delimiter != '|' && bytes.IndexByte(row.text, delimiter) >= 0 {
				score++
			}
		}
		if delimiter == ' ' && (most > 0 || sized < len(sample)) {
			continue // a key may well have a space in it
		}
		score += sized * sampleLines
		if score > most {
			best, most = delimiter, score
		}
	}
	return best
}

// countTitles returns how many lines at the start of a file with no header differ
// plainly from all the rest: they lack the size that those have, or are prose.
func (l *layout) countTitles(sample []line) int {
	sizeless := func(row line) bool {
		cells, _ := split(nil, row.text, l.delimiter)
		return len(cells) == 1 && !number.Match(cells[0])
	}
	prose := func(row line) bool { return isProse(row.text, l.delimiter) }
	for _, odd := range []func(line) bool{sizeless, prose} {
		n := slices.IndexFunc(sample, func(row line) bool { return !odd(row) })
		if n > 0 && n <= maxTitles && n < len(sample)-n && !slices.ContainsFunc(sample[n:], odd) {
			return n
		}
	}
	return 0
}
