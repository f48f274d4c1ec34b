package vfs

import (
	"errors"

	"golang.org/x/sys/unix"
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

func (f file) Allocate(off, size int64) error {
	err := again(func() error { return unix.Fallocate(int(f), 0, off, size) })
	if errors.Is(err, errors.ErrUnsupported) {
		return f.Truncate(off + size)
	}
	return err
}

func (f file) Sync() error { return again(func() error { return unix.Fsync(int(f)) }) }

func (f file) Punch(off, size int64) error {
	return again(func() error {
		return unix.Fallocate(int(f), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, size)
	})
}
