package format

import (
	"bytes"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/compat"
)

// tearingFile is a header's file that notes each state in which a power cut could leave it.
type tearingFile struct {
	cached, synced []byte
	badPage        int64 // the offset of a page that cannot be read until it is written, or -1
	cuts           [][]byte
}

func (f *tearingFile) ReadAt(p []byte, off int64) (int, error) {
	if off <= f.badPage && f.badPage < off+int64(len(p)) {
		return 0, syscall.EIO
	}
	return copy(p, f.cached[off:]), nil
}

func (f *tearingFile) WriteAt(p []byte, off int64) (int, error) {
	copy(f.cached[off:], p)
	images := [][]byte{f.synced}
	for at := 0; at < HeaderSize; at += sector {
		if bytes.Equal(f.cached[at:][:sector], f.synced[at:][:sector]) {
			continue
		}
		for _, without := range images {
			with := slices.Clone(without)
			copy(with[at:], f.cached[at:][:sector])
			images = append(images, with)
		}
	}
	f.cuts = append(f.cuts, images...)
	return len(p), nil
}

func (f *tearingFile) sync() error {
	f.synced = slices.Clone(f.cached)
	return nil
}

func TestAPowerCutLeavesTheOldHeaderOrTheNew(t *testing.T) {
	labels := [][]byte{[]byte("short"), bytes.Repeat([]byte("a"), 2*sector), bytes.Repeat([]byte("b"), sector)}
	for _, before := range labels {
		for _, after := range labels {
			for _, badPage := range []int64{-1, 0, Page} {
				f := &tearingFile{cached: make([]byte, HeaderSize), badPage: badPage}
				EncodeHeader(f.cached, compat.Current, Manifest{Store: 1}, before)
				if badPage >= 0 {
					clear(f.cached[badPage:][:Page])
				}
				require.NoError(t, f.sync())
				require.NoError(t, RewriteHeader(f, f.sync, compat.Current, Manifest{Store: 2}, after))

				name := fmt.Sprintf("a label of %d B over one of %d B, with a bad page at %d", len(after), len(before), badPage)
				for _, image := range f.cuts {
					m, envelope, err := ReadHeader[Manifest](bytes.NewReader(image))
					require.NoError(t, err, name)
					require.Equal(t, map[uint64][]byte{1: before, 2: after}[m.Store], envelope.Label, name)
				}
				want := make([]byte, HeaderSize)
				EncodeHeader(want, compat.Current, Manifest{Store: 2}, after)
				require.Equal(t, want, f.cached, name)
			}
		}
	}
}
