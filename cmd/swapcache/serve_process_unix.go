//go:build unix

package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// As in memcached, SIGUSR1 is a graceful stop, and SIGHUP never stops the server.
var (
	stopSignals   = []os.Signal{syscall.SIGTERM, os.Interrupt, syscall.SIGUSR1}
	reloadSignals = []os.Signal{syscall.SIGHUP}
)

// raiseFileLimit tries to let the process open the given number of files, and returns how many of those it may.
func raiseFileLimit(want int) (int, error) {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return 0, err
	}
	// The runtime has already raised the soft limit as far as it can without privileges.
	had := atMost(limit.Cur, want)
	if had == want {
		return want, nil
	}
	raise(&limit.Cur, want)
	raise(&limit.Max, want)
	if refused := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit) != nil; refused {
		return had, nil //nolint:nilerr // the caller decides whether the old limit will do
	}
	return want, nil
}

// A resource limit is signed on some systems, and unsigned on others.
func atMost[T int64 | uint64](limit T, n int) int { return int(min(limit, T(n))) }
func raise[T int64 | uint64](limit *T, n int)     { *limit = max(*limit, T(n)) }

// becomeUser gives up root's privileges for those of the named user, and that user's groups.
func becomeUser(name string) error {
	u, err := user.Lookup(name)
	if err != nil {
		return err
	}
	groupIDs, err := u.GroupIds()
	if err != nil {
		return err
	}
	var ids []int // the user, the main group, and then every group
	for _, text := range append([]string{u.Uid, u.Gid}, groupIDs...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return fmt.Errorf("user %s has the ID %q, which is not a number", name, text)
		}
		ids = append(ids, id)
	}
	return errors.Join(syscall.Setgroups(ids[2:]), syscall.Setgid(ids[1]), syscall.Setuid(ids[0]))
}

// ownSession returns the attributes of a process that outlives its terminal.
func ownSession() (*syscall.SysProcAttr, error) { return &syscall.SysProcAttr{Setsid: true}, nil }

// discardOutput points each of the files at /dev/null.
func discardOutput(files ...*os.File) error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	for _, f := range files {
		if err := unix.Dup2(int(null.Fd()), int(f.Fd())); err != nil {
			return err
		}
	}
	return nil
}
