//go:build !unix

package main

import (
	"errors"
	"os"
	"syscall"
)

var (
	stopSignals   = []os.Signal{syscall.SIGTERM, os.Interrupt}
	reloadSignals []os.Signal

	errNeedsUnix = errors.New("it needs a Unix system")
)

// raiseFileLimit returns want, since this system has no such limit.
func raiseFileLimit(want int) (int, error) { return want, nil }

func becomeUser(string) error                   { return errNeedsUnix }
func ownSession() (*syscall.SysProcAttr, error) { return nil, errNeedsUnix }
func discardOutput(...*os.File) error           { return errNeedsUnix }
