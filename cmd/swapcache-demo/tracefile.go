package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/cli/trace"
)

// traceSource is where a trace's bytes come from.
type traceSource struct {
	name  string
	in    io.Reader // for the next pass
	file  *os.File  // a regular file that has them all once a pass is over; nil if there is none
	close func() error
}

// openTraceSource opens a file, or takes stdin for "-". The caller must close the result.
func openTraceSource(name string, stdin io.Reader) (*traceSource, error) {
	if name == "-" {
		return &traceSource{name: name, in: stdin, close: func() error { return nil }}, nil
	}
	f, err := os.Open(name)
	if err != nil {
		return nil, fmt.Errorf("-trace: %w", err)
	}
	s := &traceSource{name: name, in: f, close: f.Close}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		s.file = f
	}
	return s, nil
}

// allowRewind prepares for several passes. A pipe can be read only once, so the first pass copies it to a file under parent.
func (s *traceSource) allowRewind(parent string) error {
	if s.file != nil {
		return nil
	}
	dir, err := makeScratchDir(parent)
	if err != nil {
		return err
	}
	spool, err := os.Create(filepath.Join(dir.path, "trace"))
	if err != nil {
		return errors.Join(err, dir.remove())
	}
	closeInput := s.close
	s.in, s.file = io.TeeReader(s.in, spool), spool
	s.close = func() error { return errors.Join(closeInput(), spool.Close(), dir.remove()) }
	return nil
}

// rewind starts again, after a pass that has reached the end.
func (s *traceSource) rewind() error {
	s.in = s.file
	_, err := s.file.Seek(0, io.SeekStart)
	return err
}

// tracePass is one reading of a trace.
type tracePass struct {
	*trace.Reader
	name string
	size int64 // of the file; 0 if unknown
	read atomic.Int64
	stop func()
}

// startPass reads the start of the trace. The caller must stop the result.
func (s *traceSource) startPass(ctx context.Context) (*tracePass, error) {
	p := &tracePass{name: s.name}
	if s.file != nil {
		if info, err := s.file.Stat(); err == nil {
			p.size = info.Size()
		}
	}
	// Through a pipe, so that an interrupt also ends a read that is waiting for input.
	r, w := io.Pipe()
	in := countingReader{s.in, &p.read}
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	stopWatching := context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	p.stop = func() {
		stopWatching()
		_ = r.Close() // which never fails
	}
	var err error
	p.Reader, err = trace.NewReader(r)
	if err != nil {
		p.stop()
		return nil, fmt.Errorf("%s: %w", s.name, err)
	}
	return p, nil
}

type countingReader struct {
	io.Reader
	count *atomic.Int64
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count.Add(int64(n))
	return n, err
}
