//go:build !linux && !darwin

package vfs

import "errors"

// OpenReadOnly has no files to open here.
func OpenReadOnly(Dir, string) (File, error) { return nil, errors.ErrUnsupported }
