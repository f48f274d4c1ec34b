package main

import (
	"errors"
	"fmt"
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

func (d scratchDir) remove() error {
	err := os.RemoveAll(d.path)
	for _, p := range d.made {
		_ = os.Remove(p) // it stays if someone else has put something in it
	}
	return err
}
