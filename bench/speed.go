package main

import (
	"errors"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

func benchRAM(name, _ string) ([]figure, error) {
	const keys = 1_000_000
	s, err := openRAM(name, gib, keys, workload.KeyLen)
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: keys, valueSize: 256}
	fill := d.fill()
	d.warmUp()
	return []figure{
		{"gets, Zipf 0.99 (M/s)", d.mix(2, d.zipf(), 0) / 1e6, higher},
		{"gets, uniform (M/s)", d.mix(2, d.uniform(), 0) / 1e6, higher},
		{"90/10, Zipf 0.99 (M/s)", d.mix(2, d.zipf(), 1) / 1e6, higher},
		{"90/10, uniform (M/s)", d.mix(2, d.uniform(), 1) / 1e6, higher},
		{"overwrites, Zipf 0.99 (M/s)", d.mix(2, d.zipf(), 10) / 1e6, higher},
		{"overwrites, uniform (M/s)", d.mix(2, d.uniform(), 10) / 1e6, higher},
		{"new keys (M/s)", fill / 1e6, higher},
	}, nil
}

func benchTiered(name, dir string) ([]figure, error) {
	s, err := openTiered(name, dir, 64*mib)
	if err != nil {
		return nil, err
	}
	d := dataset{store: s, keys: gib / (4 * kib), valueSize: 4 * kib}
	length := *duration
	if name == defaultOptions {
		// With direct I/O the hot keys take longer to come into RAM, so the warm-up and the phase
		// are as long as in the other benchmarks that read the disk itself.
		length *= 5
	}
	return []figure{
		{"new keys, 2 goroutines (k/s)", d.fill() / 1e3, higher},
		{"gets, Zipf 0.99, 8 goroutines (k/s)", d.mixFor(length, 8, d.zipf(), 0) / 1e3, higher},
		{"90/10, Zipf 0.99, 8 goroutines (k/s)", d.mixFor(length, 8, d.zipf(), 1) / 1e3, higher},
	}, nil
}

var errNoDirectIO = errors.New("direct I/O does not work here; choose another -dir")

func aligned(n int) []byte { return region.Align(make([]byte, n+4*kib), n, 4*kib) }

// bareFile writes a GiB, and leaves the file open for direct I/O.
func bareFile(dir string) (vfs.File, error) {
	f, err := createDirect(dir)
	if err != nil {
		return nil, err
	}
	return f, writeBare(f, gib)
}

func createDirect(dir string) (vfs.File, error) {
	files, err := vfs.OpenDir(dir)
	if err != nil {
		return nil, err
	}
	defer files.Close()
	f, err := files.Create("data", 0o600)
	if err != nil {
		return nil, err
	}
	if _, err := f.Direct(); err != nil {
		return nil, errNoDirectIO
	}
	return f, nil
}

// writeBare writes size bytes from the start of a file, 1 MiB at a time.
func writeBare(f vfs.File, size int64) (err error) {
	chunk := workload.Fill(aligned(mib), 1)
	for off := int64(0); err == nil && off < size; off += mib {
		_, err = f.WriteAt(chunk, off)
	}
	return err
}
