package faultfs

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// SectorSize is the most that a power cut is sure not to tear.
const SectorSize = 512

// Image is the files of a directory, by name.
type Image map[string]content

// content is a file's bytes. Sectors are shared between contents, so none is ever changed in place.
type content struct {
	size    int64
	sectors [][]byte // nil for a hole, as are those past the end
}

func (c content) clone() content { return content{c.size, slices.Clone(c.sectors)} }

func (c content) sector(i int) []byte {
	if i < len(c.sectors) {
		return c.sectors[i]
	}
	return nil
}

func (c *content) setSector(i int, data []byte) {
	if missing := i + 1 - len(c.sectors); missing > 0 {
		c.sectors = append(c.sectors, make([][]byte, missing)...)
	}
	c.sectors[i] = data
}

// trim drops what lies beyond the size.
func (c *content) trim() {
	whole, rest := int(c.size/SectorSize), c.size%SectorSize
	last := c.sector(whole)
	c.sectors = c.sectors[:min(whole, len(c.sectors))]
	if rest > 0 && last != nil {
		c.setSector(whole, slices.Concat(last[:rest], make([]byte, SectorSize-rest)))
	}
}

func (im Image) names() []string { return slices.Sorted(maps.Keys(im)) }

// Create makes a directory that holds the image.
func (im Image) Create(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for name, c := range im {
		f, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		if err := errors.Join(c.writeTo(f), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// writeTo writes each run of sectors, and leaves the holes between them.
func (c content) writeTo(f *os.File) error {
	run := make([]byte, 0, 64*SectorSize)
	for i := 0; i < len(c.sectors); i++ {
		run = append(run, c.sectors[i]...)
		if len(run) == 0 || len(run) < cap(run) && c.sector(i+1) != nil {
			continue
		}
		if _, err := f.WriteAt(run, int64(i+1)*SectorSize-int64(len(run))); err != nil {
			return err
		}
		run = run[:0]
	}
	return f.Truncate(c.size)
}
