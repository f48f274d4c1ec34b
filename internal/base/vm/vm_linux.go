//go:build amd64 || arm64

package vm

import (
	"errors"
	"os"
	"slices"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache/internal/region"
)

const mlockOnFault = 1 // MLOCK_ONFAULT, which x/sys lacks

func machineRAM() int64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return Unlimited
	}
	return int64(info.Totalram) * int64(info.Unit)
}

// MapHugeTLB implements Calls.
func (s System) MapHugeTLB(size int) ([]byte, error) {
	b, err := mapAnonymous(size, readWrite, unix.MAP_HUGETLB|unix.MAP_HUGE_2MB)
	if err != nil {
		return nil, err
	}
	// A cgroup can refuse at the fault what mmap promised: better an error now than SIGBUS later.
	if err := unix.Madvise(b, unix.MADV_POPULATE_WRITE); err != nil {
		return nil, errors.Join(err, s.Unmap(b))
	}
	return b, nil
}

// Commit implements Calls. It maps the memory elsewhere and moves it into place, because before
// Linux 6.12 a fixed mmap that is refused leaves a hole. The steps keep the extra address space small.
func (s System) Commit(b []byte) error {
	for part := range slices.Chunk(b, 64<<20) {
		fresh, err := s.Map(len(part))
		if err != nil {
			return err
		}
		size := uintptr(len(part))
		if _, err := unix.MremapPtr(pointerTo(fresh), size, pointerTo(part), size, unix.MREMAP_MAYMOVE|unix.MREMAP_FIXED); err != nil {
			return errors.Join(err, s.Unmap(fresh))
		}
	}
	return nil
}

// Allocate implements Calls.
func (System) Allocate(fd int, size int64) error {
	// In steps, because a signal undoes the call that it interrupts, and Go sends itself many.
	const step = 4 << 20
	for off := int64(0); off < size; {
		if err := unix.Fallocate(fd, 0, off, min(step, size-off)); err == nil {
			off += step
		} else if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return nil
}

// Populate implements Calls. It does nothing before Linux 5.14.
func (System) Populate(b []byte) { _ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) }

// Discard implements Calls.
func (s System) Discard(b []byte) error {
	if err := unix.Madvise(b, unix.MADV_DONTNEED_LOCKED); err == nil {
		return nil
	}
	if err := unix.Madvise(b, unix.MADV_DONTNEED); err == nil {
		return nil
	}
	// Before Linux 5.18, locked pages must be unlocked first.
	return errors.Join(unix.Munlock(b), unix.Madvise(b, unix.MADV_DONTNEED), s.Lock(b))
}

// Boot implements Calls.
func (System) Boot() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return 0
	}
	return xxhash.Sum64(id)
}

// Lock implements Calls.
func (System) Lock(b []byte) error {
	if _, _, errno := unix.Syscall(unix.SYS_MLOCK2, region.Address(b), uintptr(len(b)), mlockOnFault); errno != 0 {
		return errno
	}
	return nil
}
