package trace

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// row is a line's cells.
type row [][]byte

// at returns a column's cell, which is empty if the row or the trace lacks it.
func (r row) at(column int) []byte {
	if column == absent || column >= len(r) {
		return nil
	}
	return r[column]
}

// split appends a line's cells to cells[:0], trimmed, and without the empty ones at the end.
func split(cells row, text []byte, delimiter byte) (row, error) {
	cells = cells[:0]
	switch {
	case delimiter == ' ':
		cells = append(cells, bytes.Fields(text)...)
	case bytes.IndexByte(text, '"') < 0:
		for more := true; more; {
			var cell []byte
			cell, text, more = bytes.Cut(text, []byte{delimiter})
			cells = append(cells, bytes.TrimSpace(cell))
		}
	default:
		r := csv.NewReader(bytes.NewReader(bytes.TrimRight(text, " ")))
		r.Comma, r.TrimLeadingSpace = rune(delimiter), delimiter != '\t'
		record, err := r.Read()
		if errors.Is(err, csv.ErrBareQuote) { // a quote inside an unquoted key is just a character
			record, err = strings.Split(string(text), string(delimiter)), nil
		}
		if err != nil {
			return cells, errors.New("a quoted cell does not end where it should")
		}
		for _, cell := range record {
			cells = append(cells, bytes.TrimSpace([]byte(cell)))
		}
	}
	for len(cells) > 0 && len(cells[len(cells)-1]) == 0 {
		cells = cells[:len(cells)-1]
	}
	return cells, nil
}

// joinKey puts a key that had delimiters in it together again, where the layout allows such keys.
func (l *layout) joinKey(cells row) row {
	extra := len(cells) - l.width
	if !l.unquotedKeys || extra <= 0 {
		return cells
	}
	end := l.key + extra + 1
	return slices.Replace(cells, l.key, end, bytes.Join(cells[l.key:end], []byte{l.delimiter}))
}

func (l *layout) checkWidth(cells row) error {
	switch {
	case l.header == nil && l.op != absent && len(cells) != l.width:
		return fmt.Errorf("it has %d columns, but this format has %d", len(cells), l.width)
	case len(cells) <= l.width:
		return nil
	case l.header == nil:
		return fmt.Errorf("it has %d columns; without a header that names them, a row is key or key,size, or is as in Twitter's or CacheLib's traces", len(cells))
	}
	return fmt.Errorf("it has %d columns, but the header has %d", len(cells), l.width)
}
