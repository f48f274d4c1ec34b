//go:build linux

package powercut

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// A cut keeps the bit of a segment's first large record, but not the row which says that its tier is in use.
// If that bit stayed set, it would mark the next record there, even one that is deleted as it is being written.
func TestBitThatOutlastedItsRowMarksNoLaterRecord(t *testing.T) {
	testkit.Seed(t)
	opts := kv.Options{Memory: 16 * MiB, Disk: 256 * MiB, Dir: t.TempDir(), Durable: true, BufferedIO: true, Logger: slog.New(slog.DiscardHandler)}
	var s *kv.Store
	var k *kv.Kind
	open := func() {
		store, err := kv.Open(opts)
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, store.Close()) })
		s = store
		k, err = s.CreateKind(cache, kv.KindOptions{})
		require.NoError(t, err)
	}
	flush := func(key string, size int) []byte {
		require.NoError(t, k.Set([]byte(key), make([]byte, size)))
		require.NoError(t, s.Flush())
		bitmap, err := os.ReadFile(filepath.Join(opts.Dir, fileset.Number(1).BitmapName()))
		require.NoError(t, err)
		return bitmap
	}
	cut := func(bitmap []byte) {
		image := filepath.Join(t.TempDir(), "image")
		require.NoError(t, os.CopyFS(image, os.DirFS(opts.Dir)))
		require.NoError(t, os.WriteFile(filepath.Join(image, fileset.Number(1).BitmapName()), bitmap, 0o600))
		opts.Dir = image
		open()
	}

	open()
	before, after := flush("small", 1), flush("large", 2000)
	copy(after[format.HeaderSize:], before[format.HeaderSize:][:format.Page])
	cut(after)

	crash.Saving.Hook = func() { require.NoError(t, k.Delete([]byte("deleted"))) }
	after = flush("deleted", 2000)
	crash.Saving.Hook = nil
	cut(after)
	_, err := k.Stat([]byte("small"))
	require.NoError(t, err)
	_, err = k.Stat([]byte("deleted"))
	require.ErrorIs(t, err, kv.ErrNotFound)
}
