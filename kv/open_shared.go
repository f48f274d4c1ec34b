package kv

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/shm"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// A shared file's label starts with one of these marks. They hold the options that version 1 did not have.
var labelMarks = map[modes]string{{}: "kv", {durable: true}: "kd", {compress: true}: "kc", {true, true}: "ke"}

type modes struct{ durable, compress bool }

// decodeMark returns what a label's mark says, and the rest of the label.
func decodeMark(label []byte) (made modes, rest []byte, ok bool) {
	for made, mark := range labelMarks {
		if rest, ok := bytes.CutPrefix(label, []byte(mark)); ok {
			return made, rest, true
		}
	}
	return modes{}, nil, false
}

// settings is what the process that makes a shared store decides for all the others. The shared file's label is
// its mark, then this struct in little-endian order, then Dir.
type settings struct {
	Memory, Disk, WriteBudget int64
	Mode                      fs.FileMode
	BufferedIO, Scratch       bool
}

func decodeSettings(label []byte) (made settings, dir string, err error) {
	_, label, ok := decodeMark(label)
	n, err := binary.Decode(label, binary.LittleEndian, &made)
	if !ok || err != nil {
		return made, "", errors.New("it is not a key-value store")
	}
	return made, string(label[n:]), nil
}

// openShared maps a shared store's file, and completes opts from it.
func openShared(opts *Options, base virtmem.Options) (*virtmem.Storage, error) {
	incomplete := opts.checkSizes() // an error only if the store has to be made
	path, err := filepath.Abs(opts.Shared)
	if err == nil && opts.Dir != "" {
		opts.Dir, err = filepath.Abs(opts.Dir)
	}
	if err != nil {
		return nil, fmt.Errorf("swapcache: Options.Shared: %w", err)
	}
	mode, mark := cmp.Or(opts.Mode, 0o600), labelMarks[modes{opts.Durable, opts.Compress}]
	label, err := binary.Append([]byte(mark), binary.LittleEndian, settings{opts.Memory, opts.Disk, opts.WriteBudget, mode, opts.BufferedIO, opts.Scratch})
	if err != nil {
		return nil, err
	}
	base.Shared = shm.Options{Path: path, Mode: mode, Label: append(label, opts.Dir...), MustExist: incomplete != nil}
	storage, err := virtmem.Open(base)
	absent := errors.Is(err, fs.ErrNotExist) && incomplete != nil
	switch {
	case absent && opts.Memory != 0:
		return nil, incomplete
	case absent:
		return nil, fmt.Errorf("swapcache: Options.Shared: %w; making a store takes Options.Memory", err)
	case err != nil:
		return nil, fmt.Errorf("swapcache: Options.Shared: %w", err)
	}
	if err := opts.adopt(storage.Label()); err != nil {
		return nil, errors.Join(err, storage.Close())
	}
	return storage, nil
}

// adopt takes a store's settings, unless they conflict with those that were given.
func (o *Options) adopt(label []byte) error {
	made, dir, err := decodeSettings(label)
	marked, _, _ := decodeMark(label)
	switch {
	case err != nil:
		return fmt.Errorf("swapcache: Options.Shared: %s: %w", o.Shared, err)
	case o.Disk != 0 && o.Disk != made.Disk:
		return badOption("Disk", "is %s, but %s was made with %s; leave it zero, or remove the store",
			bytesize.Format(o.Disk), o.Shared, bytesize.Format(made.Disk))
	case o.Durable && !marked.durable:
		return badOption("Durable", "is set, but %s was made without it; close the store and delete that file, and Dir will keep its entries", o.Shared)
	case o.Dir != "" && !sameDir(o.Dir, dir):
		return badOption("Dir", "is %q, but %s was made with %q; leave it empty, or remove the store", o.Dir, o.Shared, dir)
	}
	o.Memory, o.Disk, o.Mode, o.BufferedIO, o.Scratch, o.Dir = made.Memory, made.Disk, made.Mode, made.BufferedIO, made.Scratch, dir
	o.WriteBudget, o.Durable, o.Compress = made.WriteBudget, marked.durable, marked.compress
	return nil
}

func sameDir(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return a == b || errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// Remove deletes a shared store: its swap files, and then the file at path. It refuses while
// any process has the store open. If there is no file, the error matches fs.ErrNotExist.
func Remove(path string) error {
	err := virtmem.Remove(path, func(id uint64, label []byte) error {
		_, dir, err := decodeSettings(label)
		if err != nil || dir == "" {
			return err
		}
		return swap.RemoveFiles(dir, id)
	})
	if err != nil {
		return fmt.Errorf("swapcache: %w", err)
	}
	return nil
}
