//go:build linux || darwin

package vfs

import "golang.org/x/sys/unix"

func (f file) Map(size int64) (Mapping, error) {
	b, err := unix.Mmap(int(f), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(b, unix.MADV_RANDOM) // only advice
	return mapping(b), nil
}

type mapping []byte

func (m mapping) Bytes() []byte { return m }
func (m mapping) Shed()         { _ = unix.Madvise(m, unix.MADV_DONTNEED) } // refused for locked pages, which then stay
func (m mapping) Close() error  { return unix.Munmap(m) }
