//go:build !((linux || darwin) && (amd64 || arm64))

package vm

import (
	"errors"
	"fmt"
	"runtime"
)

var errPlatform = fmt.Errorf("%w on %s/%s: use Linux or macOS, on amd64 or arm64",
	errors.ErrUnsupported, runtime.GOOS, runtime.GOARCH)

// Limits implements Calls.
func (System) Limits() Limits { return Limits{Unlimited, Unlimited, Unlimited, Unlimited} }

// Map implements Calls.
func (System) Map(int) ([]byte, error) { return nil, errPlatform }

// Reserve implements Calls.
func (System) Reserve(int) ([]byte, error) { return nil, errPlatform }

// Commit implements Calls.
func (System) Commit([]byte) error { return errPlatform }

// Decommit implements Calls.
func (System) Decommit([]byte) error { return errPlatform }

// MapHugeTLB implements Calls.
func (System) MapHugeTLB(int) ([]byte, error) { return nil, errPlatform }

// Allocate implements Calls.
func (System) Allocate(int, int64) error { return errPlatform }

// Boot implements Calls.
func (System) Boot() uint64 { return 0 }

// FileSystem implements Calls.
func (System) FileSystem(int) (string, error) { return "", errPlatform }

// MapFile implements Calls.
func (System) MapFile(int, int) ([]byte, error) { return nil, errPlatform }

// Discard implements Calls.
func (System) Discard([]byte) error { return errPlatform }

// Blank implements Calls.
func (System) Blank([]byte) error { return errPlatform }

// Advise implements Calls.
func (System) Advise([]byte, bool) error { return errPlatform }

// Populate implements Calls.
func (System) Populate([]byte) {}

// Collapse implements Calls.
func (System) Collapse([]byte) {}

// SeesHugePage implements Calls.
func (System) SeesHugePage([]byte) bool { return false }

// Lock implements Calls.
func (System) Lock([]byte) error { return errPlatform }

// Unmap implements Calls.
func (System) Unmap([]byte) error { return errPlatform }
