//go:build linux || darwin

package vfs

import (
	"errors"
	"io/fs"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// OpenReadOnly is a real directory's Open for a file that will only be read, and so needs no permission to write.
func OpenReadOnly(in Dir, name string) (File, error) {
	d, ok := in.(*dir)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	if st, err := d.stat(name); err == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil, &fs.PathError{Op: "open", Path: filepath.Join(d.file.Name(), name), Err: ErrNotRegular}
	}
	return d.open(name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK)
}
