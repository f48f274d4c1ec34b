package kv_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"time"

	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/swap"
)

// This file is the part of the model that streams values in, and reads ranges of them.

const (
	streamKeys  = 6   // the first keys of each goroutine take streams, as well as all the other calls
	streamSteps = 300 // about how many of a goroutine's steps are for those, however long the scenario is
)

// openValue is a Reader that stays open while its key changes, and the value that it was opened on.
type openValue struct {
	reader *kv.Reader
	key    int
	stored
}

func (m *model) streamStep(i, roll int) error {
	switch {
	case roll < 25:
		return m.setFrom(i, 0)
	case roll < 32:
		return m.setFrom(i, m.randomTTL())
	case roll < 38:
		return m.breakStream(i)
	case roll < 44:
		return m.touch(i)
	case roll < 60:
		return m.open(i)
	case roll < 80:
		return m.readRange(&m.readers[m.rng.IntN(len(m.readers))])
	}
	return m.step(i, 48+m.rng.IntN(52)) // anything but a Set
}

// isFault reports whether err is one that the scenario's disk may cause.
func (m *model) isFault(err error) bool {
	return m.faulty && (errors.Is(err, syscall.EIO) || errors.Is(err, swap.ErrUnavailable) || errors.Is(err, swap.ErrChecksum))
}

func (m *model) mayRefuseStream(err error) bool {
	return m.isFault(err) || m.lossy && errors.Is(err, kv.ErrFull)
}

func (m *model) setFrom(i int, ttl time.Duration) error {
	k, key := m.address(i)
	v, before := stored{id: m.rng.Int(), size: m.rng.IntN(m.maxStream>>m.rng.IntN(2) + 1)}, m.now.Now()
	n, err := k.SetFrom(key, testkit.Stream(m.bytesOf(v)), ttl)
	switch {
	case m.mayRefuseStream(err):
		return m.get(i) // which must find the old value
	case err != nil:
		return err
	case n != int64(v.size):
		return fmt.Errorf("SetFrom read %d B of %d B", n, v.size)
	}
	m.note(i, v, before, ttl)
	return nil
}

func (m *model) breakStream(i int) error {
	k, key := m.address(i)
	start := m.bytesOf(stored{id: m.rng.Int(), size: m.rng.IntN(m.maxStream)})
	_, err := k.SetFrom(key, testkit.BrokenStream(start), 0)
	if !errors.Is(err, testkit.ErrBrokenStream) && !m.mayRefuseStream(err) {
		return errors.Join(errors.New("SetFrom did not return its reader's error"), err)
	}
	return m.get(i)
}

// open opens a Reader in place of one of the model's, and reads from it.
func (m *model) open(i int) error {
	k, key := m.address(i)
	before := m.now.Now()
	r, err := k.Reader(key)
	if wrong := m.judgePresence(i, before, err); wrong != nil || err != nil {
		return wrong
	}
	o := &m.readers[m.rng.IntN(len(m.readers))]
	if i >= streamKeys { // these are many, and would leave no large object open for long
		o = new(openValue)
		defer o.close()
	}
	o.close()
	*o = openValue{r, i, m.want[i]}
	if r.Size() != int64(o.size) {
		return fmt.Errorf("its Reader has %d B, want %d B", r.Size(), o.size)
	}
	return m.readRange(o)
}

// readRange must get the Reader's own version, or else find that the key no longer has that.
func (m *model) readRange(o *openValue) error {
	if o.reader == nil || o.size == 0 {
		return nil
	}
	off, before := m.rng.IntN(o.size), m.now.Now()
	size := 1 + m.rng.IntN((o.size-off-1)>>m.rng.IntN(6)+1)
	m.got = slices.Grow(m.got[:0], size)[:size]
	n, err := m.readAt(o.reader, off)
	switch {
	case !bytes.Equal(m.got[:n], m.bytesOf(o.stored)[off:][:n]):
		return fmt.Errorf("the Reader of key %d gave the wrong %d B at %d", m.first+o.key, n, off)
	case m.isFault(err):
		return nil
	case !errors.Is(err, kv.ErrNotFound):
		return err
	case m.want[o.key].id == o.id:
		return m.judgePresence(o.key, before, err)
	}
	return nil
}

// readAt fills m.got in one call, or in several that follow one another and so fetch ahead.
func (m *model) readAt(r *kv.Reader, off int) (n int, err error) {
	if m.rng.IntN(2) == 0 {
		return r.ReadAt(m.got, int64(off))
	}
	_, err = r.Seek(int64(off), io.SeekStart)
	for err == nil && n < len(m.got) {
		var more int
		more, err = r.Read(m.got[n:min(n+20*KiB, len(m.got))])
		n += more
	}
	return n, err
}

func (o *openValue) close() {
	if o.reader != nil {
		_ = o.reader.Close() // which never fails
	}
}

func (m *model) closeReaders() {
	for i := range m.readers {
		m.readers[i].close()
	}
}
