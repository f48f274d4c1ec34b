//go:build linux

package faults

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

const (
	writers    = 3
	writerKeys = 150
)

// line is what is known of one key, in a mapped file that outlives the victims. Writes are numbered, and 0 stands for none.
type line struct{ begun, returned, flushed atomic.Uint64 }

type board struct {
	lines    [writers * writerKeys]line
	restored atomic.Int64
}

func openBoard(dir string) (b *board, unmap func() error, err error) {
	f, err := os.OpenFile(filepath.Join(dir, "board"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	if err := f.Truncate(int64(region.SizeOf[board]())); err != nil {
		return nil, nil, err
	}
	mem, err := syscall.Mmap(int(f.Fd()), 0, region.SizeOf[board](), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	if err != nil {
		return nil, nil, err
	}
	return region.At[board](mem, 0), func() error { return syscall.Munmap(mem) }, nil
}

// sizeOf returns the length of a write's value, or -1 for a delete.
func sizeOf(write uint64) int {
	if write%8 == 0 {
		return -1
	}
	return 8 + int(write>>8%(400*KiB))>>(write%8)
}

func idOf(write uint64) int { return int(write >> 3) }

// apply makes a write. Half the values are streamed, which makes large objects of the longest.
func apply(k *kv.Kind, key []byte, write uint64, buf []byte) error {
	size := sizeOf(write)
	if size < 0 {
		return k.Delete(key)
	}
	value := testkit.FillMixed(buf[:size], idOf(write))
	if write>>4%2 == 0 {
		return k.Set(key, value)
	}
	_, err := k.SetFrom(key, testkit.Stream(value), 0)
	return err
}

// victim is a private store, and the board that says what it must hold.
type victim struct {
	*board
	store *kv.Store
	kinds [2]*kv.Kind
}

// openVictim checks all that has come back. A store with several evictors compresses too.
func openVictim(dir string, b *board, disk int64, evictors int) (v victim, err error) {
	v.board = b
	v.store, err = kv.Open(kv.Options{
		Memory: 4 * MiB, Dir: filepath.Join(dir, "dir"), Disk: disk, BufferedIO: true, Compress: evictors > 1,
		Logger: slog.New(slog.DiscardHandler), Seams: seam.Set{Evictors: evictors},
	})
	for i, name := range []string{cache, kept} {
		if err == nil {
			v.kinds[i], err = v.store.CreateKind(name, kindOptions[name])
		}
	}
	if err == nil {
		b.restored.Add(v.store.Stats().Start.Entries)
		err = v.store.Check()
	}
	var buf []byte
	for i := 0; err == nil && i < len(b.lines); i++ {
		buf, err = v.verify(i, buf)
	}
	return v, err
}

func (v victim) verify(i int, buf []byte) ([]byte, error) {
	l := &v.lines[i]
	begun, returned := l.begun.Load(), l.returned.Load()
	buf, err := v.kinds[i%2].Get(buf[:0], testkit.Key(i))
	is := func(write uint64) bool { return len(buf) == sizeOf(write) && testkit.IsMixed(buf, idOf(write)) }
	switch {
	case errors.Is(err, kv.ErrNotFound) && sizeOf(begun) >= 0 && l.flushed.Load() == begun:
		return nil, fmt.Errorf("key %d had reached the disk, but is gone", i)
	case errors.Is(err, kv.ErrNotFound):
		returned = 0
	case err != nil:
		return nil, err
	case is(begun):
		returned = begun
	case !is(returned):
		return nil, fmt.Errorf("WRONG ANSWER for key %d", i)
	}
	l.returned.Store(returned)
	l.begun.Store(returned)
	return buf, nil
}

func (v victim) write(writer int, rng *rand.Rand) error {
	buf := make([]byte, 200*KiB+8)
	for {
		i, write := writer*writerKeys+rng.IntN(writerKeys), rng.Uint64()
		l, k := &v.lines[i], v.kinds[i%2]
		l.begun.Store(write)
		if err := apply(k, testkit.Key(i), write, buf); err != nil {
			return err
		}
		l.returned.Store(write)
		if _, err := v.verify(writer*writerKeys+rng.IntN(writerKeys), buf); err != nil {
			return err
		}
		if rng.IntN(150) == 0 {
			if err := v.store.Flush(); err != nil {
				return err
			}
			for i := writer * writerKeys; i < (writer+1)*writerKeys; i++ {
				v.lines[i].flushed.Store(v.lines[i].returned.Load())
			}
		}
	}
}

// victimRole takes a directory, a seed, the Disk, and a crash point with the pass at which to die there.
// An odd seed gives it three evictors.
func victimRole(args []string) error {
	number := func(i int) int64 { n, _ := strconv.ParseInt(args[i], 10, 64); return n }
	var passes atomic.Int64
	for _, p := range crash.Points {
		if p.Name == args[3] {
			p.Hook = func() {
				if passes.Add(1) >= number(4) {
					_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
					select {}
				}
			}
		}
	}
	b, _, err := openBoard(args[0])
	if err != nil {
		return err
	}
	fmt.Println("opening")
	v, err := openVictim(args[0], b, number(2), []int{1, 3}[number(1)%2])
	if err != nil {
		return err
	}
	fmt.Println("writing")
	errs := make(chan error)
	for writer := range writers {
		go func() { errs <- v.write(writer, rand.New(rand.NewPCG(uint64(number(1)), uint64(writer)))) }()
	}
	go func() {
		testkit.Listen()
		errs <- v.store.Close()
	}()
	for err := range errs {
		if err != nil && !errors.Is(err, kv.ErrClosed) {
			return err
		}
	}
	return nil
}

const victimDisk = 20 * MiB

// afterKills makes the last check of a directory.
func afterKills(t *testing.T, dir string) (restored int64) {
	t.Helper()
	b, unmap, err := openBoard(dir)
	require.NoError(t, err)
	v, err := openVictim(dir, b, victimDisk, 1)
	require.NoError(t, err)
	restored = b.restored.Load()
	assert.Positive(t, v.store.Stats().Start.Entries)
	require.NoError(t, errors.Join(v.store.Close(), unmap()))
	return restored
}

// stockedDir gives the first victim something to lose, however soon it dies.
func stockedDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	b, unmap, err := openBoard(dir)
	require.NoError(t, err)
	v, err := openVictim(dir, b, victimDisk, 1)
	require.NoError(t, err)
	for i := range b.lines {
		l, write := &b.lines[i], uint64(i)<<12|1
		require.NoError(t, apply(v.kinds[i%2], testkit.Key(i), write, make([]byte, sizeOf(write))))
		l.begun.Store(write)
		l.returned.Store(write)
		l.flushed.Store(write)
	}
	require.NoError(t, errors.Join(v.store.Close(), unmap()))
	return dir
}

func TestRealKillsAtRandomMoments(t *testing.T) {
	dir, rng, n := stockedDir(t), testkit.Rand(t), testkit.Steps(*kills)
	for i := range n {
		child := testkit.Start(t, "victim", dir, rng.Int64(), victimDisk<<(rng.IntN(8)/7*8), "", 0)
		child.Expect("opening")
		if i%4 != 3 { // or else in the middle of its recovery
			child.Expect("writing")
			time.Sleep(time.Duration(rng.Int64N(int64(60 * time.Millisecond))))
		}
		if i%4 == 2 { // or of its Close
			child.Tell()
		}
		time.Sleep(time.Duration(rng.Int64N(int64(15 * time.Millisecond))))
		child.Kill()
	}
	outcome(t, "%d kills, %d entries back; nothing stale, and nothing flushed was lost", n, afterKills(t, dir))
}

func TestRealKillAtEachStepOfTheDisksWork(t *testing.T) {
	dir, rng, n := stockedDir(t), testkit.Rand(t), 0
	for _, p := range crash.Points {
		layer, _, _ := strings.Cut(p.Name, ":")
		if layer != "swap" && layer != "restart" && layer != "object" && p != crash.BlocksWritten && p != crash.EntryReplaced {
			continue
		}
		disk, pass := victimDisk, 1+rng.IntN(3)
		switch p {
		case crash.SegmentMigrated, crash.FileCreated:
			disk, pass = victimDisk<<8, 1
		case crash.Synced:
			pass = 1
		}
		child := testkit.Start(t, "victim", dir, rng.Int64(), disk, p.Name, pass)
		if child.Expect("opening"); p == crash.Synced {
			child.Expect("writing")
			child.Tell()
		}
		child.Killed()
		afterKills(t, dir)
		n++
	}
	outcome(t, "%d steps; nothing stale, and nothing flushed was lost", n)
}
