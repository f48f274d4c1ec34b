package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// scratchDir is a temporary directory, with the parents that had to be made for it.
type scratchDir struct {
	path string
	made []string // innermost first
}

func makeScratchDir(parent string) (scratchDir, error) {
	var d scratchDir
	for p := filepath.Clean(parent); ; p = filepath.Dir(p) {
		if _, err := os.Lstat(p); !errors.Is(err, fs.ErrNotExist) || p == filepath.Dir(p) {
			break
		}
		d.made = append(d.made, p)
	}
	err := os.MkdirAll(parent, 0o700)
	if err == nil {
		d.path, err = os.MkdirTemp(parent, "swapcache-demo-")
	}
	if err != nil {
		return d, errors.Join(fmt.Errorf("-dir: %w", err), d.remove())
	}
	return d, nil
}

// makeSwapDir makes the directory for a cache to swap to. Its path is empty if the cache has no disk.
func makeSwapDir(cfg config, warnings io.Writer) (scratchDir, error) {
	if cfg.disk == 0 {
		return scratchDir{}, nil
	}
	dir, err := makeScratchDir(cfg.dir)
	if err == nil && inMemory(dir.path) {
		fmt.Fprintf(warnings, "swapcache-demo: warning: %s is on a tmpfs, so what is swapped stays in RAM; point -dir at an SSD\n", dir.path)
	}
	return dir, err
}

func (d scratchDir) remove() error {
	err := os.RemoveAll(d.path)
	for _, p := range d.made {
		_ = os.Remove(p) // it stays if someone else has put something in it
	}
	return err
}
