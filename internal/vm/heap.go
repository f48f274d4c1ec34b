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

// MapHugeTLB implements Calls.
func (Heap) MapHugeTLB(int) ([]byte, error) { return nil, errors.ErrUnsupported }

// Allocate implements Calls.
func (Heap) Allocate(int, int64) error { return errors.ErrUnsupported }

// MapFile implements Calls.
func (Heap) MapFile(int, int) ([]byte, error) { return nil, errors.ErrUnsupported }

// Boot implements Calls.
func (Heap) Boot() uint64 { return System{}.Boot() }

// Discard implements Calls.
func (Heap) Discard([]byte) error { return errors.ErrUnsupported }

// Blank implements Calls.
func (Heap) Blank([]byte) error { return nil }

// UseTransparent implements Calls.
func (Heap) UseTransparent([]byte) error { return errors.ErrUnsupported }

// Lock implements Calls.
func (Heap) Lock([]byte) error { return errors.ErrUnsupported }

// Unmap implements Calls.
func (Heap) Unmap([]byte) error { return nil }
