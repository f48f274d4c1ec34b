package main

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"runtime"
	"strings"
)

// spareFiles is set aside from the limit on open files for the cache, the listeners and the scrapes of /metrics.
const spareFiles = 64

// prepareProcess applies -c, -t and -u. It comes before the cache is opened, so that the cache's files are the user's.
func (s *serveConfig) prepareProcess(log *slog.Logger) error {
	want := min(s.maxConns, math.MaxInt32-spareFiles) + spareFiles
	switch limit, err := raiseFileLimit(want); {
	case err != nil:
		return fmt.Errorf("read the limit on open files: %w", err)
	case limit == want:
	case s.gave("c") || limit <= spareFiles:
		return fmt.Errorf("-c %d needs %d open files, but the limit is %d and cannot be raised; raise ulimit -n, or lower -c", s.maxConns, want, limit)
	default:
		s.maxConns = limit - spareFiles
		log.Warn("lowering -c to fit the limit on open files; raise ulimit -n to keep the default", "connections", s.maxConns)
	}
	if 0 < s.threads && s.threads < runtime.GOMAXPROCS(0) {
		runtime.GOMAXPROCS(s.threads)
	}
	switch {
	case s.user == "":
	case os.Geteuid() != 0:
		log.Warn("ignoring -u, which only root can use", "user", s.user)
	default:
		if err := becomeUser(s.user); err != nil {
			return fmt.Errorf("-u %s: %w", s.user, err)
		}
	}
	return nil
}

// writePIDFile replaces the file in one step, so that no reader sees it empty.
func writePIDFile(path string) error {
	temporary := fmt.Sprintf("%s.%d", path, os.Getpid())
	_ = os.Remove(temporary) // a killed server with the same ID may have left one
	f, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	defer os.Remove(temporary)
	defer f.Close()
	if _, err := fmt.Fprintln(f, os.Getpid()); err != nil {
		return err
	}
	return os.Rename(temporary, path)
}

// removePIDFile removes the file, unless the next server has already put its own there.
func removePIDFile(path string) {
	if text, err := os.ReadFile(path); err == nil && string(text) == fmt.Sprintln(os.Getpid()) {
		_ = os.Remove(path) // a stale one does no harm
	}
}

// A Go program cannot fork, so -d runs the same command line again with this variable set.
const daemonVariable = "SWAPCACHE_DAEMON"

func isDaemon() bool { return os.Getenv(daemonVariable) != "" }

// startDaemon starts the server in the background, and passes on what it prints until it is ready or has failed.
func startDaemon(out io.Writer) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	daemon := exec.Command(self, os.Args[1:]...)
	daemon.Args[0], daemon.Env, daemon.Stderr = os.Args[0], append(os.Environ(), daemonVariable+"=1"), os.Stderr
	if daemon.SysProcAttr, err = ownSession(); err != nil {
		return err
	}
	output, err := daemon.StdoutPipe()
	if err != nil {
		return err
	}
	if err := daemon.Start(); err != nil {
		return err
	}
	ready := false
	for lines := bufio.NewScanner(output); lines.Scan(); {
		fmt.Fprintln(out, lines.Text())
		ready = ready || strings.HasPrefix(lines.Text(), listeningOn)
	}
	if ready {
		return daemon.Process.Release()
	}
	_ = daemon.Wait() // the state says how it ended
	return fmt.Errorf("the server did not start: %v", daemon.ProcessState)
}

// detach lets the process that started this daemon return. As in memcached, the log goes on only with -v.
func (s *serveConfig) detach() error {
	if s.verbosity > 0 {
		return discardOutput(os.Stdout)
	}
	return discardOutput(os.Stderr, os.Stdout)
}
