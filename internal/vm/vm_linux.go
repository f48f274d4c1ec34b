//go:build amd64 || arm64

package vm

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"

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
func (System) MapHugeTLB(size int) ([]byte, error) {
	b, err := mapAnonymous(size, unix.MAP_HUGETLB|unix.MAP_HUGE_2MB)
	if err != nil {
		return nil, err
	}
	// A cgroup can refuse at the fault what mmap promised: better an error now than SIGBUS later.
	if err := unix.Madvise(b, unix.MADV_POPULATE_WRITE); err != nil {
		return nil, errors.Join(err, unix.Munmap(b))
	}
	return b, nil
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

// Discard implements Calls.
func (s System) Discard(b []byte) error {
	if unix.Madvise(b, unix.MADV_DONTNEED_LOCKED) == nil || unix.Madvise(b, unix.MADV_DONTNEED) == nil {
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

// UseTransparent implements Calls.
func (System) UseTransparent(b []byte) error {
	if len(b) < 2*HugePageSize {
		return errors.New("too small for huge pages")
	}
	if err := unix.Madvise(b, unix.MADV_HUGEPAGE); err != nil {
		return err
	}
	// The advice succeeds even where huge pages are off, so touch one and look.
	page := region.Align(b, HugePageSize, HugePageSize)
	atomic.AddUint32(region.At[uint32](page, 0), 0) // other processes may be using the word
	return findHugePage(region.Address(page))
}

// findHugePage returns nil if the mapping around addr has a transparent huge page.
func findHugePage(addr uintptr) error {
	smaps, err := os.Open("/proc/self/smaps")
	if err != nil {
		return err
	}
	defer smaps.Close()
	inside := false
	for lines := bufio.NewScanner(smaps); lines.Scan(); {
		var from, to uintptr
		if n, _ := fmt.Sscanf(lines.Text(), "%x-%x", &from, &to); n == 2 {
			inside = from <= addr && addr < to
		} else if name, size, _ := strings.Cut(lines.Text(), ":"); inside && (name == "AnonHugePages" || name == "ShmemPmdMapped") {
			if strings.TrimSpace(size) != "0 kB" {
				return nil
			}
		}
	}
	return errors.New("the kernel gave no huge page")
}

// Lock implements Calls.
func (System) Lock(b []byte) error {
	if _, _, errno := unix.Syscall(unix.SYS_MLOCK2, region.Address(b), uintptr(len(b)), mlockOnFault); errno != 0 {
		return errno
	}
	return nil
}
