package vfs

import (
	"errors"
	"math/bits"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/swapcache/swapcache/internal/region"
)

// safeAlign suits every device, for kernels and file systems that do not tell theirs.
const safeAlign = 4096

func (f file) Direct() (int, error) {
	align := safeAlign
	var st unix.Statx_t
	if unix.Statx(int(f), "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &st) == nil && st.Mask&unix.STATX_DIOALIGN != 0 {
		if st.Dio_offset_align == 0 {
			return 0, errors.ErrUnsupported
		}
		align = int(max(st.Dio_offset_align, st.Dio_mem_align))
	}
	_, err := unix.FcntlInt(uintptr(f), unix.F_SETFL, unix.O_DIRECT)
	return align, err
}

func (f file) Buffered() error {
	_ = unix.Fadvise(int(f), 0, 0, unix.FADV_RANDOM) // only advice
	_, err := unix.FcntlInt(uintptr(f), unix.F_SETFL, 0)
	return err
}

func (f file) ReadCached(p []byte, off int64) bool {
	n, err := unix.Preadv2(int(f), [][]byte{p}, off, unix.RWF_NOWAIT)
	return err == nil && n == len(p)
}

// Cached maps the file only to ask mincore, and touches none of it.
func (f file) Cached(off int64) bool {
	info, err := f.Stat()
	page := int64(os.Getpagesize())
	off = region.RoundUp(off, page)
	if err != nil || info.Size <= off {
		return false
	}
	mem, err := unix.Mmap(int(f), off, int(info.Size-off), unix.PROT_NONE, unix.MAP_SHARED)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Munmap(mem) }() // it fails only for a range that is not mapped
	pages := make([]byte, (int64(len(mem))+page-1)/page)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, region.Address(mem), uintptr(len(mem)), uintptr(unsafe.Pointer(&pages[0])))
	return errno == 0 && slices.ContainsFunc(pages, func(state byte) bool { return state&1 != 0 })
}

func (f file) Allocate(off, size int64) error {
	err := retryOnEINTR(func() error { return unix.Fallocate(int(f), 0, off, size) })
	if errors.Is(err, errors.ErrUnsupported) {
		return f.Truncate(off + size)
	}
	return err
}

// Sync leaves out the times of the last change, which would cost a commit of the file system's journal.
func (f file) Sync() error { return retryOnEINTR(func() error { return unix.Fdatasync(int(f)) }) }

func (f file) Punch(off, size int64) error {
	return retryOnEINTR(func() error {
		return unix.Fallocate(int(f), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, size)
	})
}

func (f file) WritebackError() error {
	err := retryOnEINTR(func() error { return unix.SyncFileRange(int(f), 0, 1, unix.SYNC_FILE_RANGE_WAIT_BEFORE) })
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EPERM) { // a sandbox may refuse the call
		return nil
	}
	return err
}

// origin combines the inode number with the time of birth, where the file system keeps that.
func (f file) origin() uint64 {
	var st unix.Statx_t
	if unix.Statx(int(f), "", unix.AT_EMPTY_PATH, unix.STATX_INO|unix.STATX_BTIME, &st) != nil {
		return 0
	}
	if st.Mask&unix.STATX_BTIME == 0 {
		return st.Ino
	}
	return st.Ino ^ bits.RotateLeft64(uint64(st.Btime.Sec)*1e9+uint64(st.Btime.Nsec), 32)
}

func (f file) CheckPath(path Path) error {
	var own, named unix.Statx_t
	if statxInode(int(f), path[len(path)-1:], &own) != nil { // as before Linux 4.11, and in some sandboxes
		return f.checkPathByStat(path)
	}
	err := statxInode(unix.AT_FDCWD, path, &named)
	return displacedUnless(own.Ino == named.Ino && own.Dev_major == named.Dev_major && own.Dev_minor == named.Dev_minor, err)
}

// statxInode is unix.Statx without its copy of the path. An empty path means the descriptor itself.
func statxInode(fd int, path Path, st *unix.Statx_t) error {
	_, _, errno := unix.Syscall6(unix.SYS_STATX, uintptr(fd), uintptr(unsafe.Pointer(&path[0])), unix.AT_EMPTY_PATH, unix.STATX_INO, uintptr(unsafe.Pointer(st)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
