//go:build !linux && !darwin

package vfs

import (
	"errors"
	"io"
)

// LockDir implements FS.
func (System) LockDir(string) (io.Closer, error) { return nil, errors.ErrUnsupported }

// Open implements FS.
func (System) Open(string) (File, error) { return nil, errors.ErrUnsupported }

// Create implements FS.
func (System) Create(string) (File, error) { return nil, errors.ErrUnsupported }
