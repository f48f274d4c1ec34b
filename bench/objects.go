package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

const bareFileName = "bare file"

var objectKey = []byte("object")

// pattern is an endless stream: the same random MiB over and over.
type pattern struct {
	mebibyte []byte
	at       int
}

var randomMebibyte = sync.OnceValue(func() []byte { return workload.Fill(make([]byte, mib), 1) })

func newPattern() *pattern { return &pattern{mebibyte: randomMebibyte()} }

func (p *pattern) Read(b []byte) (int, error) {
	n := copy(b, p.mebibyte[p.at:])
	p.at = (p.at + n) % mib
	return n, nil
}

// matches compares the first few bytes of what was read at an offset, which is enough to notice a wrong range.
func (p *pattern) matches(got []byte, off int64) bool {
	want := p.mebibyte[off%mib:]
	n := min(len(got), len(want), 64)
	return bytes.Equal(got[:n], want[:n])
}

// patternChecker is a writer that expects the pattern.
type patternChecker struct {
	*pattern
	written int64
}

func (c *patternChecker) Write(b []byte) (int, error) {
	if !c.matches(b, c.written) {
		return 0, fmt.Errorf("wrong bytes at %d", c.written)
	}
	c.written += int64(len(b))
	return len(b), nil
}

// mibPerSecond returns the rate of work that moves a GiB.
func mibPerSecond(work func() error) (float64, error) {
	start := time.Now()
	err := work()
	return gib / mib / time.Since(start).Seconds(), err
}

func streamIn(s ours) error {
	_, err := s.SetFrom(objectKey, io.LimitReader(newPattern(), gib), 0)
	return err
}

func streamOut(s ours) error {
	r, err := s.Reader(objectKey)
	if err != nil {
		return err
	}
	defer r.Close()
	n, err := io.Copy(&patternChecker{pattern: newPattern()}, r)
	if err == nil && n != gib {
		return fmt.Errorf("it gave %d B", n)
	}
	return err
}

func benchStream(name, dir string) ([]figure, error) {
	measure := cacheStream
	if name == bareFileName {
		measure = bareStream
	}
	randomMebibyte() // which is the source's memory, not the cache's
	before, _ := workload.RSS()
	got, err := measure(dir)
	_, peak := workload.RSS()
	return []figure{
		{"in (MiB/s)", got.in, higher},
		{"out (MiB/s)", got.out, higher},
		{"rise in RSS, at its peak (MiB)", float64(peak-before) / mib, forInformation},
		{"read for Stat and a cold range of 100 B (KiB)", float64(got.cold) / kib, forInformation},
	}, err
}

type streamFigures struct {
	in, out float64
	cold    int64
}

func cacheStream(dir string) (streamFigures, error) {
	s, err := openDirect(dir, 32*mib, 8*gib)
	if err != nil {
		return streamFigures{}, err
	}
	in, errIn := mibPerSecond(func() error { return streamIn(s) })
	cold, errCold := coldRangeCost(s)
	out, errOut := mibPerSecond(func() error { return streamOut(s) })
	return streamFigures{in, out, cold}, errors.Join(errIn, errCold, errOut)
}

func coldRangeCost(s ours) (int64, error) {
	before := s.Stats().Swap.BytesRead
	info, err := s.Stat(objectKey)
	if err != nil {
		return 0, err
	}
	r, err := s.Reader(objectKey)
	if err != nil {
		return 0, err
	}
	defer r.Close()
	_, err = r.ReadAt(make([]byte, 100), info.Size/3)
	return s.Stats().Swap.BytesRead - before, err
}

func bareStream(dir string) (streamFigures, error) {
	start := time.Now()
	f, err := bareFile(dir)
	if err != nil {
		return streamFigures{}, err
	}
	defer f.Close()
	in := gib / mib / time.Since(start).Seconds()
	cold, errCold := f.ReadAt(aligned(4*kib), gib/2)
	out, err := mibPerSecond(func() (err error) {
		buf := aligned(mib)
		for off := int64(0); err == nil && off < gib; off += mib {
			_, err = f.ReadAt(buf, off)
		}
		return err
	})
	return streamFigures{in, out, int64(cold)}, errors.Join(errCold, err)
}

// benchRanges reads ranges at multiples of their size, and then at any byte. The bare reads are aligned for both.
func benchRanges(name, dir string) ([]figure, error) {
	const size, goroutines = 64 * kib, 8
	figures := func(aligned, anywhere float64) []figure {
		return []figure{{"64 KiB, aligned (k/s)", aligned / 1e3, higher}, {"64 KiB, at any offset (k/s)", anywhere / 1e3, higher}}
	}
	if name == "pread" {
		rate, err := barePreads(dir, size, goroutines)
		return figures(rate, rate), err
	}
	s, err := openDirect(dir, 32*mib, 8*gib)
	if err == nil {
		err = streamIn(s)
	}
	var r *swapcache.Reader
	if err == nil {
		r, err = s.Reader(objectKey)
	}
	if err != nil {
		return nil, err
	}
	defer r.Close()
	want := newPattern()
	rate := func(skew int64) float64 {
		return timed(5**duration, goroutines, dataset{keys: gib/size - 1}.uniform(), func() func(_, i int) {
			buf := make([]byte, size)
			return func(_, i int) {
				off := int64(i)*size + int64(i)*skew%size
				_, err := r.ReadAt(buf, off)
				if err == nil && !want.matches(buf, off) {
					err = fmt.Errorf("wrong bytes at %d", off)
				}
				must(err)
			}
		})
	}
	return figures(rate(0), rate(7919)), nil
}
