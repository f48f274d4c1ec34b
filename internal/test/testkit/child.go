package testkit

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

const roleVariable = "SWAPCACHE_TEST_ROLE"

// Hang is how long a test waits for something before it calls it stuck.
const Hang = time.Minute

// Roles are what a package's child processes can do, by name.
type Roles map[string]func(args []string) error

// Main is a TestMain. In a child process it plays the role instead.
func (roles Roles) Main(m *testing.M) {
	role, ok := os.LookupEnv(roleVariable)
	if !ok {
		m.Run()
		return
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.NewFile(3, "leash")) // it ends when the parent does
		os.Exit(2)
	}()
	if err := roles[role](os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// Listen waits, in a child, for the parent to Tell it to go on.
func Listen() { _, _ = os.Stdin.Read(make([]byte, 1)) }

// Child is a process that a test has started. It is killed when the test ends.
type Child struct {
	*os.Process
	tb     testing.TB
	stdin  io.Writer
	lines  chan string
	ended  chan struct{}
	state  *os.ProcessState
	stderr strings.Builder
}

// Start runs the test binary in a role.
func Start(tb testing.TB, role string, args ...any) *Child {
	tb.Helper()
	c, err := TryStart(tb, nil, role, args...)
	if err != nil {
		tb.Fatal(err)
	}
	return c
}

// TryStart is Start with attributes that the system may refuse.
func TryStart(tb testing.TB, attr *syscall.SysProcAttr, role string, args ...any) (*Child, error) {
	tb.Helper()
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	c := &Child{tb: tb, lines: make(chan string, 16), ended: make(chan struct{})}
	cmd := exec.Command(self)
	for _, arg := range args {
		cmd.Args = append(cmd.Args, fmt.Sprint(arg))
	}
	theirs, leash, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	// The race detector would otherwise sleep for a second at each exit.
	cmd.Env = append(os.Environ(), roleVariable+"="+role, "GORACE=atexit_sleep_ms=0")
	cmd.Env = append(cmd.Env, fmt.Sprintf("%s=%d", seedVariable, Rand(tb).Uint64()))
	cmd.Stderr, cmd.SysProcAttr, cmd.ExtraFiles = &c.stderr, attr, []*os.File{theirs}
	var stdout io.Reader
	if c.stdin, err = cmd.StdinPipe(); err == nil {
		stdout, err = cmd.StdoutPipe()
	}
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		_ = leash.Close()
		return nil, err
	}
	c.Process = cmd.Process
	go func() {
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			c.lines <- lines.Text()
		}
		_, _ = cmd.Wait(), leash.Close() // the state says how it ended
		c.state = cmd.ProcessState
		close(c.lines)
		close(c.ended)
	}()
	tb.Cleanup(func() {
		_ = c.Process.Kill() // it may have ended
		<-c.ended
	})
	return c, nil
}

// Tell lets the child past one Listen.
func (c *Child) Tell() {
	c.tb.Helper()
	if _, err := c.stdin.Write([]byte{0}); err != nil {
		c.tb.Fatal(err)
	}
}

// Expect waits for the child's next line, which must be want.
func (c *Child) Expect(want string) {
	c.tb.Helper()
	if got := c.Line(); got != want {
		c.tb.Fatalf("the child said %q, not %q", got, want)
	}
}

// Line waits for the child's next line.
func (c *Child) Line() (line string) {
	c.tb.Helper()
	ok := false
	select {
	case line, ok = <-c.lines:
	case <-time.After(Hang):
		c.stuck()
	}
	if !ok {
		c.tb.Fatalf("the child ended with more to say: %v\n%s", c.state, c.stderr.String())
	}
	return line
}

// Speaks waits for the child's next line, and returns false if it ends without one.
func (c *Child) Speaks() (spoke bool) {
	c.tb.Helper()
	select {
	case _, spoke = <-c.lines:
	case <-time.After(Hang):
		c.stuck()
	}
	return spoke
}

// Finish waits for the child to succeed.
func (c *Child) Finish() { c.tb.Helper(); c.await(0) }

// Killed waits for the child to die of a signal, with nothing to complain of.
func (c *Child) Killed() { c.tb.Helper(); c.await(-1) }

// Kill sends SIGKILL, and waits.
func (c *Child) Kill() {
	c.tb.Helper()
	_ = c.Process.Kill() // if it has ended, Killed says how
	c.Killed()
}

func (c *Child) await(code int) {
	c.tb.Helper()
	select {
	case <-c.ended:
		if c.state.ExitCode() != code || c.complained() {
			c.tb.Fatalf("the child ended with %v\n%s", c.state, c.stderr.String())
		}
	case <-time.After(Hang):
		c.stuck()
	}
}

// complained reports whether the child wrote to stderr. The warning of a shared
// file on a disk does not count, since the temporary directory is often on one.
func (c *Child) complained() bool {
	for line := range strings.Lines(c.stderr.String()) {
		if !strings.Contains(line, "the shared file is on a disk") {
			return true
		}
	}
	return false
}

func (c *Child) stuck() {
	c.tb.Helper()
	_ = c.Signal(syscall.SIGQUIT) // for its stacks
	select {
	case <-c.ended:
		c.tb.Fatalf("the child is stuck\n%s", c.stderr.String())
	case <-time.After(5 * time.Second):
		c.tb.Fatal("the child is stuck")
	}
}
