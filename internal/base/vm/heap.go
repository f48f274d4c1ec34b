package vm

import (
	"errors"

	"github.com/swapcache/swapcache/internal/region"
)

// Heap takes memory from the Go heap, where the race detector can see it.
type Heap struct{}

// Limits implements Calls.
func (Heap) Limits() Limits { return Limits{Unlimited, Unlimited, Unlimited, Unlimited} }

// Map implements Calls.
func (Heap) Map(size int) ([]byte, error) {
	return region.Align(make([]byte, size+region.PageSize), size, region.PageSize), nil
}

// Reserve implements Calls.
func (h Heap) Reserve(size int) ([]byte, error) { return h.Map(size) }

// Commit implements Calls.
func (Heap) Commit([]byte) error { return nil }

// Decommit implements Calls.
func (Heap) Decommit([]byte) error { return nil }

// MapHugeTLB implements Calls.
func (Heap) MapHugeTLB(int) ([]byte, error) { return nil, errors.ErrUnsupported }

// Allocate implements Calls.
func (Heap) Allocate(int, int64) error { return errors.ErrUnsupported }

// FileSystem implements Calls.
func (Heap) FileSystem(int) (string, error) { return "", errors.ErrUnsupported }

// MapFile implements Calls.
func (Heap) MapFile(int, int) ([]byte, error) { return nil, errors.ErrUnsupported }

// Boot implements Calls.
func (Heap) Boot() uint64 { return System{}.Boot() }

// Discard implements Calls.
func (Heap) Discard([]byte) error { return errors.ErrUnsupported }

// Blank implements Calls.
func (Heap) Blank([]byte) error { return nil }

// Advise implements Calls.
func (Heap) Advise([]byte, bool) error { return errors.ErrUnsupported }

// Populate implements Calls.
func (Heap) Populate([]byte) {}

// Collapse implements Calls.
func (Heap) Collapse([]byte) {}

// SeesHugePage implements Calls.
func (Heap) SeesHugePage([]byte) bool { return false }

// Lock implements Calls.
func (Heap) Lock([]byte) error { return errors.ErrUnsupported }

// Unmap implements Calls.
func (Heap) Unmap([]byte) error { return nil }
