//go:build linux && interop

package faults

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// releaseCommit is the release that wrote version 1. The clone must not be shallow.
const releaseCommit = "105126f"

// programs is testdata/peer, built against that release and against this tree.
type programs struct{ released, present string }

func buildPrograms(t *testing.T) programs {
	t.Helper()
	run := func(dir, name string, args ...string) {
		cmd := exec.Command(name, args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
	bin, tree := t.TempDir(), t.TempDir()
	p, archive := programs{filepath.Join(bin, "released"), filepath.Join(bin, "present")}, filepath.Join(bin, "released.tar")
	run("../../..", "git", "archive", "-o", archive, releaseCommit)
	run(tree, "tar", "-xf", archive)
	require.NoError(t, os.CopyFS(filepath.Join(tree, "peer"), os.DirFS("testdata/peer")))
	run(tree, "go", "build", "-trimpath", "-buildvcs=false", "-o", p.released, "./peer")
	run(".", "go", "build", "-buildvcs=false", "-o", p.present, "./testdata/peer")
	return p
}

// site is where a store is. shared is empty for a private one.
type site struct{ dir, shared string }

func newSite(t *testing.T, shared bool) site {
	t.Helper()
	s := site{dir: filepath.Join(t.TempDir(), "dir")}
	if shared {
		s.shared = filepath.Join(t.TempDir(), "shared")
	}
	return s
}

// sums returns a checksum of each of the store's files.
func (s site) sums(t *testing.T) map[string]uint64 {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(s.dir, "*"))
	require.NoError(t, err)
	if s.shared != "" {
		paths = append(paths, s.shared)
	}
	sums := map[string]uint64{}
	for _, path := range paths {
		content, err := os.ReadFile(path)
		require.NoError(t, err)
		sums[path] = xxhash.Sum64(content)
	}
	return sums
}

// peer is a running program.
type peer struct {
	t      *testing.T
	cmd    *exec.Cmd
	in     io.Writer
	out    *bufio.Scanner
	stderr strings.Builder
}

func (s site) launch(t *testing.T, program string) *peer {
	t.Helper()
	p := &peer{t: t, cmd: exec.Command(program, "-dir", s.dir, "-shared", s.shared)}
	p.cmd.Stderr = &p.stderr
	var err error
	p.in, err = p.cmd.StdinPipe()
	require.NoError(t, err)
	out, err := p.cmd.StdoutPipe()
	require.NoError(t, err)
	p.out = bufio.NewScanner(out)
	require.NoError(t, p.cmd.Start())
	t.Cleanup(p.kill)
	return p
}

func (s site) open(t *testing.T, program string) *peer {
	t.Helper()
	p := s.launch(t, program)
	require.Equal(t, "open", p.line())
	return p
}

func (p *peer) kill() {
	_ = p.cmd.Process.Kill() // it may have ended
	_ = p.cmd.Wait()
	require.Empty(p.t, p.stderr.String(), p.cmd.Path)
}

func (p *peer) line() string {
	p.t.Helper()
	defer time.AfterFunc(testkit.Hang, func() { _ = p.cmd.Process.Kill() }).Stop()
	if !p.out.Scan() {
		p.kill()
		p.t.Fatalf("%s has ended, or was stuck", p.cmd.Path)
	}
	return p.out.Text()
}

func (p *peer) ask(words ...any) string {
	p.t.Helper()
	_, _ = fmt.Fprintln(p.in, words...) // if it has ended, line says why
	return p.line()
}

type peerStats struct{ entries, diskHits, diskFull, repairs int }

func (p *peer) stats() (s peerStats) {
	p.t.Helper()
	_, err := fmt.Sscan(p.ask("stats"), &s.entries, &s.diskHits, &s.diskFull, &s.repairs)
	require.NoError(p.t, err)
	return s
}

func (p *peer) end(how string) {
	p.t.Helper()
	if how == "closed" {
		p.ask("close")
	}
	p.kill()
}

const keptKeys, cacheKeys = 500, 2500 // about 13 MiB, which is over Memory and under Disk

// stock writes each key twice, so that the disk has stale records too.
func (p *peer) stock() {
	p.t.Helper()
	for round := range 2 {
		p.ask("set", kept, 0, keptKeys, round)
		p.ask("set", cache, 0, cacheKeys, round)
	}
}

func (p *peer) expectStock() {
	p.t.Helper()
	assert.Equal(p.t, fmt.Sprint(keptKeys), p.ask("count", kept, 0, keptKeys, 1))
	assert.Equal(p.t, fmt.Sprint(cacheKeys), p.ask("count", cache, 0, cacheKeys, 1))
	assert.Positive(p.t, p.stats().diskHits)
	p.ask("check")
}

func TestInteropWithTheRelease(t *testing.T) {
	p := buildPrograms(t)
	for _, how := range []string{"closed", "killed"} {
		t.Run("its shared file opens whole, "+how, func(t *testing.T) { p.sharedFileOpensWhole(t, how) })
		t.Run("its full directory opens whole, "+how, func(t *testing.T) { p.fullDirectoryOpensWhole(t, how) })
		t.Run("it is refused by a version-2 shared file, "+how, func(t *testing.T) { p.releaseIsRefused(t, newSite(t, true), how) })
		t.Run("it is refused by a version-2 directory, "+how, func(t *testing.T) { p.releaseIsRefused(t, newSite(t, false), how) })
	}
	t.Run("both work on one shared file, and are killed in turn", p.bothWorkAtOnce)
}

func (p programs) sharedFileOpensWhole(t *testing.T, how string) {
	t.Helper()
	s := newSite(t, true)
	old := s.open(t, p.released)
	old.stock()
	old.end(how)
	for _, program := range []string{p.present, p.released} { // and the release can still have it back
		next := s.open(t, program)
		next.expectStock()
		next.stock()
		next.end(how)
		assert.Equal(t, compat.First, versionAt(t, s.shared))
	}
}

func (p programs) fullDirectoryOpensWhole(t *testing.T, how string) {
	t.Helper()
	const keys = 12000 // twice the disk
	s := newSite(t, false)
	old := s.open(t, p.released)
	old.stock()
	old.ask("set", cache, 0, keys, 2)
	require.Positive(t, old.stats().diskFull)
	old.end("closed")
	if how == "killed" {
		old = s.open(t, p.released)
		old.ask("set", cache, keys, 2*keys, 2)
		old.end(how)
	}

	// What was in RAM may not have reached the disk, so whole means all that the release itself finds.
	// It looks without reading, since a read could make it swap.
	old = s.open(t, p.released)
	want := old.stats().entries
	require.Greater(t, want, 4000)
	old.end(how)

	next := s.open(t, p.present)
	require.Equal(t, want, next.stats().entries)
	assert.Equal(t, fmt.Sprint(keptKeys), next.ask("count", kept, 0, keptKeys, 1))
	assert.Equal(t, fmt.Sprint(want-keptKeys), next.ask("count", cache, 0, 2*keys, 2))
	next.ask("check")

	// Its segments have no summaries, and must be evicted all the same.
	next.ask("set", cache, 2*keys, 3*keys, 2)
	assert.Equal(t, fmt.Sprint(keptKeys), next.ask("count", kept, 0, keptKeys, 1))
	assert.Equal(t, "1000", next.ask("count", cache, 3*keys-1000, 3*keys, 2))
	next.ask("check")
}

func (p programs) releaseIsRefused(t *testing.T, s site, how string) {
	t.Helper()
	maker := s.open(t, p.present)
	maker.stock()
	maker.ask("flush")
	maker.end(how)
	before := s.sums(t)
	assert.Contains(t, s.launch(t, p.released).line(), "it has format 2, and this release knows up to 1")
	assert.Equal(t, before, s.sums(t))
	s.open(t, p.present).expectStock()
}

func (p programs) bothWorkAtOnce(t *testing.T) {
	t.Helper()
	s, rng := newSite(t, true), testkit.Rand(t)
	programs, peers := []string{p.released, p.present}, make([]*peer, 2)
	launch := func(i int) {
		peers[i] = s.open(t, programs[i])
		peers[i].ask("churn", rng.Int32())
	}
	launch(0)
	launch(1)
	for round := range testkit.Steps(12) {
		victim, survivor := peers[round%2], peers[1-round%2]
		victim.ask("set", kept, 0, keptKeys, round)
		victim.ask("await", 2000+rng.IntN(2000))
		victim.kill()
		survivor.ask("await", 500)
		require.Equal(t, fmt.Sprint(keptKeys), survivor.ask("count", kept, 0, keptKeys, round))
		launch(round % 2)
		for _, each := range peers {
			each.ask("check")
		}
	}
	stats := peers[1].stats()
	assert.Positive(t, stats.diskHits)
	assert.Positive(t, stats.diskFull)
	assert.Positive(t, stats.repairs, "the kills must land inside calls")
	assert.Equal(t, compat.First, versionAt(t, s.shared))
}
