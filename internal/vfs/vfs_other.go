//go:build !linux && !darwin

package vfs

import (
	"errors"
	"io/fs"
)

// LockDir implements FS.
func (System) LockDir(string, fs.FileMode, bool) (DirLock, error) { return nil, errors.ErrUnsupported }

// Open implements FS.
func (System) Open(string) (File, error) { return nil, errors.ErrUnsupported }

// Create implements FS.
func (System) Create(string, fs.FileMode) (File, error) { return nil, errors.ErrUnsupported }

// ReadOnce has no files to read here.
func ReadOnce(File, []byte, int64) bool { return false }
