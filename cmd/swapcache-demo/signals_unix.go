//go:build unix

package main

import (
	"os"
	"syscall"
)

// stopSignals end the run with a clean-up. SIGPIPE comes when the output is piped to head.
var stopSignals = []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE}

// ownGroup keeps the terminal's signals from a worker, which its parent stops in good order.
var ownGroup = &syscall.SysProcAttr{Setpgid: true}
