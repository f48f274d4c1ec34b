package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// tableReader reads a trace that is text, with a request on each line.
type tableReader struct {
	lines  *lineReader
	ahead  []line // read to work out the layout, and not yet returned
	layout layout
	clock  timeline
	cells  [][]byte
	key    []byte // a key that has been padded
	sum    int64  // of the sizes so far
}

// newTableReader works out the layout. Its notes say what will be passed over.
func newTableReader(lines *lineReader) (r *tableReader, notes []string, err error) {
	var sample []line
	for len(sample) < sampleLines {
		l, err := lines.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, nil, err
		}
		sample = append(sample, line{bytes.Clone(l.text), l.number})
	}
	r = &tableReader{lines: lines}
	var titles []line
	r.layout, titles, r.ahead, err = detectLayout(sample)
	if err != nil {
		return nil, nil, err
	}
	if len(r.ahead) == 0 {
		return nil, nil, errors.New("there are no requests in it")
	}
	for _, l := range titles {
		notes = append(notes, fmt.Sprintf("passing over a title, line %d: %.60q", l.number, l.text))
	}
	if r.layout.ttl != absent && !r.layout.timed() {
		notes = append(notes, `passing over the TTLs, since there is no column named "time" to count them by`)
	}
	return r, notes, nil
}

func (r *tableReader) next() (Request, error) {
	for {
		l, err := r.nextLine()
		if err != nil {
			return Request{}, err
		}
		if r.layout.repeatsHeader(l) {
			continue
		}
		req, err := r.parse(l.text)
		if err != nil {
			return Request{}, l.wrap(err)
		}
		if r.layout.op == absent && r.sum > 0 && int64(req.Size) == r.sum && totalName.Match(req.Key) {
			continue // a spreadsheet's last row
		}
		r.sum += int64(req.Size)
		req.Line = l.number
		return req, nil
	}
}

func (r *tableReader) nextLine() (line, error) {
	if len(r.ahead) == 0 {
		return r.lines.next()
	}
	l := r.ahead[0]
	r.ahead = r.ahead[1:]
	return l, nil
}

func (r *tableReader) parse(text []byte) (req Request, err error) {
	l := &r.layout
	r.cells, err = split(r.cells, text, l.delimiter)
	if err != nil {
		return req, err
	}
	cells := l.joinKey(r.cells)
	if err := l.checkWidth(cells); err != nil {
		return req, err
	}
	req.Key, err = r.parseKey(cells)
	if err != nil {
		return req, err
	}
	req.Op, err = l.parseOp(cells)
	if err != nil {
		return req, err
	}
	req.Size, err = parseSize(cells.at(l.size))
	if err != nil {
		return req, err
	}
	req.NoValue = l.op != absent && req.Op == Read && req.Size == 0
	req.Count, err = parseCount(cells.at(l.count))
	if err != nil || !l.timed() {
		return req, err
	}
	req.Time, err = r.clock.advance(cells.at(l.time))
	if err != nil {
		return req, err
	}
	req.TTL, err = parseTTL(cells.at(l.ttl), req.Op)
	return req, err
}

// parseKey returns the row's key. A published trace has a short stand-in for each key, and gives the real one's size.
// Padding it to that size makes the entry take the room that it did. No text has a zero byte, so keys stay distinct.
func (r *tableReader) parseKey(cells row) ([]byte, error) {
	key := cells.at(r.layout.key)
	if len(key) == 0 {
		return nil, errors.New("the key is empty")
	}
	size, err := parseKeySize(cells.at(r.layout.keySize))
	if err != nil || size <= len(key) {
		return key, err
	}
	r.key = append(append(r.key[:0], key...), make([]byte, size-len(key))...)
	return r.key, nil
}
