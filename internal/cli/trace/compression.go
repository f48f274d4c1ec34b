package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
)

const (
	// startSize is how much of the content is looked at to tell its format.
	startSize = 32 * oracleRecordSize
	// maxWindow bounds the memory that a zstd frame can ask for. The highest level, 22, needs 128 MiB.
	maxWindow = 512 << 20
)

// decompress returns r's content, and a copy of its start.
func decompress(r io.Reader) (in *bufio.Reader, start []byte, err error) {
	in = bufio.NewReader(r)
	magic, err := peek(in, 4)
	switch {
	case err != nil:
		return nil, nil, err
	case bytes.HasPrefix(magic, []byte("\x1f\x8b\x08")):
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, nil, explain("gzip", err)
		}
		in = bufio.NewReader(decoder{unzipped, "gzip"})
	case isZstd(magic):
		// With a concurrency of 1 the decoder starts no goroutine, and so need not be closed.
		decoded, err := zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, nil, explain("zstd", err)
		}
		in = bufio.NewReader(decoder{decoded, "zstd"})
	}
	start, err = peek(in, startSize)
	return in, bytes.Clone(start), err
}

// isZstd recognizes a zstd frame, and also a skippable one, which is what pzstd starts a file with.
func isZstd(magic []byte) bool {
	return string(magic) == "\x28\xb5\x2f\xfd" || len(magic) == 4 && magic[0]&0xf0 == 0x50 && string(magic[1:]) == "\x2a\x4d\x18"
}

// peek returns the next n bytes, or all that are left, without consuming them.
func peek(in *bufio.Reader, n int) ([]byte, error) {
	start, err := in.Peek(n)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return start, err
}

// decoder is a decompressor whose errors say what is wrong with the file.
type decoder struct {
	io.Reader
	format string
}

func (d decoder) Read(p []byte) (int, error) {
	n, err := d.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = explain(d.format, err)
	}
	return n, err
}

func explain(format string, err error) error {
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the %s data ends early: the file is cut short", format)
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return fmt.Errorf("the zstd data needs a window of over %d MiB; pipe it through zstd -dc --long=31", maxWindow>>20)
	}
	return fmt.Errorf("reading the %s data: %w", format, err)
}

// refuseOtherFormats names the format of a file that people may well try, but that is no trace as it stands.
func refuseOtherFormats(start []byte) error {
	for magic, format := range map[string]string{
		"PK\x03\x04": "a zip archive or an Excel workbook", "\xd0\xcf\x11\xe0": "an Excel workbook",
		"\xfd7zX": "compressed with xz", "BZh91AY&SY": "compressed with bzip2", "\x04\x22\x4d\x18": "compressed with lz4",
		"\x1f\x8b\x08": "compressed twice", "\x28\xb5\x2f\xfd": "compressed twice",
	} {
		if bytes.HasPrefix(start, []byte(magic)) {
			return fmt.Errorf("it is %s; save it as CSV, plain, gzipped or in zstd", format)
		}
	}
	return nil
}
