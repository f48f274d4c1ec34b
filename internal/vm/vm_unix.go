//go:build (linux || darwin) && (amd64 || arm64)

package vm

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Limits implements Calls.
func (System) Limits() Limits {
	return Limits{
		AddressSpace: rlimit(unix.RLIMIT_AS),
		Data:         rlimit(unix.RLIMIT_DATA),
		Lock:         rlimit(unix.RLIMIT_MEMLOCK),
		RAM:          machineRAM(),
	}
}

func rlimit(resource int) int64 {
	var limit unix.Rlimit
	if unix.Getrlimit(resource, &limit) != nil {
		return Unlimited
	}
	return int64(min(limit.Cur, Unlimited))
}

// Map implements Calls.
func (System) Map(size int) ([]byte, error) { return mapAnonymous(size, 0) }

func mapAnonymous(size, flags int) ([]byte, error) {
	return unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|flags)
}

// MapFile implements Calls.
func (System) MapFile(fd, size int) ([]byte, error) {
	return unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// Blank implements Calls.
func (System) Blank(b []byte) error {
	// Shared, with nobody, because RLIMIT_DATA would count a private mapping where it had not counted a file's.
	_, err := unix.MmapPtr(-1, 0, unsafe.Pointer(unsafe.SliceData(b)), uintptr(len(b)), unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_SHARED|unix.MAP_ANON|unix.MAP_FIXED|unix.MAP_NORESERVE)
	return err
}

// Unmap implements Calls.
func (System) Unmap(b []byte) error { return unix.Munmap(b) }
