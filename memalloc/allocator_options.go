package memalloc

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/shm"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	maxClasses    = 600 // as many as fit in a shared file's label
	maxSize       = math.MaxUint32
	minSwapMemory = 4 << 20
	labelMark     = "alloc"
)

// Options configures an Allocator. Only Memory is required, or only Shared to join one that exists.
type Options struct {
	Memory int64 // all the RAM that it uses, in bytes: 1 MiB or more, and 4 MiB with a Dir

	// Size classes run from MinSize to MaxSize, each Growth times the last; the defaults are 8 B,
	// 4 GiB less one, and 1.125. Or else Sizes lists them. Alloc refuses what is beyond the last.
	MinSize, MaxSize int
	Growth           float64
	Sizes            []int

	Shared   string      // file to hold the memory (say under /dev/shm), for several processes
	Mode     fs.FileMode // its permissions; 0 means 0600
	OnGoHeap bool        // take the memory from the Go heap, where the race detector can see it

	Dir        string // where swappable chunks go, created if missing. Not with Shared
	Disk       int64  // cap on the files under Dir, in bytes: 1 MiB or more
	BufferedIO bool   // go through the page cache; the default is direct I/O where it works

	DiskTimeout time.Duration // after which a write to the disk is given up on; 0 means 10 s
	Logger      *slog.Logger  // for the faults of the disk and of the shared file; nil means slog.Default

	Lock  virtmem.LockMode // whether to keep the pages out of the system's swap
	Pages virtmem.Pages    // the best kind to try for; "" means normal ones
	Seams seam.Set         // for this module's tests
}

// classSizes returns the classes that were asked for, rising, or nil.
func (o Options) classSizes() ([]int, error) {
	series := o.MinSize != 0 || o.MaxSize != 0 || o.Growth != 0
	sizes := slices.Compact(slices.Sorted(slices.Values(o.Sizes)))
	least, most, growth := float64(cmp.Or(o.MinSize, 8)), cmp.Or(float64(o.MaxSize), min(maxSize, math.MaxInt)), cmp.Or(o.Growth, 1.125)
	switch {
	case series && len(sizes) > 0:
		return nil, errors.New("Options.Sizes does not go with MinSize, MaxSize or Growth")
	case len(sizes) > 0 && (sizes[0] < 1 || int64(sizes[len(sizes)-1]) > maxSize):
		return nil, errors.New("Options.Sizes must be from 1 B to 4 GiB less one")
	case least < 1:
		return nil, fmt.Errorf("Options.MinSize is %d; it must be 1 or more", o.MinSize)
	case most < least || most > maxSize:
		return nil, fmt.Errorf("Options.MaxSize is %d; it must be from MinSize to 4 GiB less one", o.MaxSize)
	case !(growth > 1):
		return nil, fmt.Errorf("Options.Growth is %v; it must be more than 1", o.Growth)
	}
	for size := least; series && len(sizes) <= maxClasses; size = max(size*growth, size+1) {
		next := int(math.Ceil(min(size, most)))
		if n := len(sizes); n > 0 && (sizes[n-1]-1)/8 == (next-1)/8 { // blocks come in steps of 8 B
			sizes = sizes[:n-1]
		}
		sizes = append(sizes, next)
		if size >= most {
			break
		}
	}
	if len(sizes) > maxClasses {
		return nil, fmt.Errorf("Options.Sizes or Options.Growth makes more than %d classes", maxClasses)
	}
	return sizes, nil
}

// open maps the memory, and returns the size classes. For a shared file they are those that its creator asked for.
func (o Options) open() (*virtmem.Storage, []int, error) {
	sizes, err := o.classSizes()
	switch {
	case err != nil:
		return nil, nil, err
	case o.Shared != "" && (o.OnGoHeap || o.Dir != ""):
		return nil, nil, errors.New("Options.Shared does not go with OnGoHeap or Dir")
	case (o.Dir == "") != (o.Disk == 0):
		return nil, nil, errors.New("Options.Dir and Options.Disk go together")
	case o.Dir != "" && (o.Disk < swap.MinSize || o.Disk > swap.MaxSize):
		return nil, nil, fmt.Errorf("Options.Disk is %d; it must be from 1 MiB to 8 TiB", o.Disk)
	case o.Dir != "" && o.Memory < minSwapMemory:
		return nil, nil, fmt.Errorf("Options.Memory is %d; with a Dir it must be 4 MiB or more", o.Memory)
	case shm.CheckMode(o.Mode) != nil:
		return nil, nil, fmt.Errorf("Options.Mode %w", shm.CheckMode(o.Mode))
	case o.DiskTimeout < 0:
		return nil, nil, fmt.Errorf("Options.DiskTimeout is %v; it must be positive, or zero for the default", o.DiskTimeout)
	case o.OnGoHeap:
		o.Seams.Memory = vm.Heap{}
	}
	base := virtmem.Options{Size: o.Memory, Lock: o.Lock, Pages: o.Pages, Fine: true, Seams: o.Seams}
	field := "Options.Memory" // the one to blame if mapping fails
	label := []byte(labelMark)
	for _, size := range sizes {
		label = binary.LittleEndian.AppendUint32(label, uint32(size))
	}
	if o.Shared != "" {
		field = "Options.Shared"
		// An Allocator uses none of the features that later versions have added, so every release can join its file.
		base.Shared = shm.Options{Path: o.Shared, Mode: cmp.Or(o.Mode, 0o600), Label: label, Version: uint32(compat.First), MustExist: o.Memory == 0}
	}
	storage, err := virtmem.Open(base)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", field, err)
	}
	if o.Shared == "" {
		return storage, sizes, nil
	}
	made, err := readLabel(storage.Label())
	if err == nil && sizes != nil && !slices.Equal(sizes, made) {
		err = errors.New("it was made with other size classes; leave them zero, or remove it")
	}
	if err != nil {
		return nil, nil, errors.Join(fmt.Errorf("Options.Shared: %s: %w", o.Shared, err), storage.Close())
	}
	return storage, made, nil
}

func readLabel(label []byte) (sizes []int, err error) {
	label, ok := bytes.CutPrefix(label, []byte(labelMark))
	if !ok {
		return nil, errors.New("it is not an allocator's")
	}
	for ; len(label) >= 4; label = label[4:] {
		sizes = append(sizes, int(binary.LittleEndian.Uint32(label)))
	}
	return sizes, nil
}

// Remove deletes a shared Allocator's file. It refuses while any process has it open.
func Remove(shared string) error {
	return virtmem.Remove(shared, func(_ uint64, label []byte) error {
		_, err := readLabel(label)
		return err
	})
}
