package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	maxLine = 256 << 10
	bom     = "\ufeff"
)

type line struct {
	text   []byte
	number int
}

func (l line) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("line %d: %w", l.number, err)
}

// lineReader gives a file's lines in UTF-8, whatever it is encoded in.
type lineReader struct {
	scanner *bufio.Scanner
	number  int
}

// newLineReader tells the encoding from start, which is a copy of r's first bytes.
func newLineReader(r io.Reader, start []byte) *lineReader {
	if enc := wideEncoding(start); enc != nil {
		r = enc.NewDecoder().Reader(r)
	}
	scanner := bufio.NewScanner(r)
	scanner.Buffer(make([]byte, 64<<10), maxLine)
	scanner.Split(scanLine)
	return &lineReader{scanner: scanner}
}

// wideEncoding goes by the byte-order mark, or else by the zero bytes of ASCII characters.
func wideEncoding(start []byte) encoding.Encoding {
	if len(start) < 4 {
		return nil
	}
	switch s := string(start[:4]); {
	case s == "\xff\xfe\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case s == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case s[:2] == "\xff\xfe", s[0] != 0 && s[1] == 0 && s[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case s[:2] == "\xfe\xff", s[0] == 0 && s[1] != 0 && s[2] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

// scanLine ends a line at LF, CRLF or a lone CR.
func scanLine(data []byte, atEOF bool) (int, []byte, error) {
	i := bytes.IndexAny(data, "\r\n")
	switch {
	case i < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case i < 0, data[i] == '\r' && i+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[i:], []byte("\r\n")):
		return i + 2, data[:i], nil
	}
	return i + 1, data[:i], nil
}

// next returns the next line that is not blank, or io.EOF. A row of empty cells is blank,
// and so is the fence that comes with a table pasted from Markdown.
func (r *lineReader) next() (line, error) {
	// After a read error the scanner hands over a last line, which may be cut short.
	for r.scanner.Scan() && (r.scanner.Err() == nil || len(r.scanner.Bytes()) == 0) {
		r.number++
		l := line{bytes.TrimPrefix(r.scanner.Bytes(), []byte(bom)), r.number}
		if bytes.IndexByte(l.text, 0) >= 0 {
			return line{}, l.wrap(errors.New("it has a zero byte, so this is neither text nor oracleGeneral"))
		}
		if len(bytes.Trim(l.text, " \t,;|\"\u00a0\x1a")) > 0 && !bytes.HasPrefix(l.text, []byte("```")) {
			return l, nil
		}
	}
	err := r.scanner.Err()
	if err == nil {
		return line{}, io.EOF
	}
	if errors.Is(err, bufio.ErrTooLong) {
		err = fmt.Errorf("it is longer than %d KiB", maxLine>>10)
	}
	return line{}, line{number: r.number + 1}.wrap(err)
}
