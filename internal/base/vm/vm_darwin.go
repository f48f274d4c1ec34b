package vm

import (
	"errors"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

func machineRAM() int64 {
	size, err := unix.SysctlUint64("hw.memsize")
	if err != nil {
		return Unlimited
	}
	return int64(size)
}

// MapHugeTLB implements Calls.
func (System) MapHugeTLB(int) ([]byte, error) { return nil, errors.ErrUnsupported }

// Commit implements Calls.
func (System) Commit(b []byte) error { return mapOver(b, readWrite, unix.MAP_PRIVATE) }

// Allocate implements Calls.
func (System) Allocate(int, int64) error { return errors.ErrUnsupported }

// FileSystem implements Calls.
func (System) FileSystem(int) (string, error) { return "", errors.ErrUnsupported }

// Discard implements Calls. Locked pages stay.
func (System) Discard(b []byte) error { return unix.Madvise(b, unix.MADV_FREE_REUSABLE) }

// Boot implements Calls.
func (System) Boot() uint64 {
	id, err := unix.Sysctl("kern.bootsessionuuid")
	if err != nil {
		return 0
	}
	return xxhash.Sum64String(id)
}

// Advise implements Calls.
func (System) Advise([]byte, bool) error { return errors.ErrUnsupported }

// Populate implements Calls.
func (System) Populate([]byte) {}

// Collapse implements Calls.
func (System) Collapse([]byte) {}

// SeesHugePage implements Calls.
func (System) SeesHugePage([]byte) bool { return false }

// Lock implements Calls. macOS cannot lock on fault, so this brings all of b into RAM.
func (System) Lock(b []byte) error { return unix.Mlock(b) }
