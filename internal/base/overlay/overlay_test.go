//go:build linux || darwin

package overlay

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

var original = testkit.Value(1, 5000)

// realDir returns a directory with one file, "a", and that file's path.
func realDir(t *testing.T) (vfs.Dir, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "a")
	require.NoError(t, os.WriteFile(path, original, 0o600))
	dir, err := vfs.OpenDir(filepath.Dir(path))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, dir.Close()) })
	return dir, path
}

func TestViewActsAsARealDirectoryAndChangesNothing(t *testing.T) {
	rng := testkit.Rand(t)
	for range testkit.Steps(30) {
		model, _ := realDir(t)
		lower, path := realDir(t)
		view := New(lower, 1<<20)
		for step := range 40 {
			name, action, off, data := []string{"a", "a", "b"}[rng.IntN(3)], rng.IntN(30), rng.Int64N(6000), testkit.Value(step, 1+rng.IntN(1500))
			do := func(dir vfs.Dir) (content []byte, err error) {
				if action == 0 {
					return nil, dir.Remove(name)
				}
				f, err := dir.Open(name)
				if action < 4 {
					if err == nil {
						require.NoError(t, f.Close())
					}
					f, err = dir.Create(name, 0o600)
				}
				if err != nil {
					return nil, err
				}
				defer f.Close()
				switch action % 6 {
				case 0:
					err = f.Truncate(off)
				case 1:
					err = f.Extend(off)
				default:
					_, err = f.WriteAt(data, off)
				}
				require.NoError(t, err)
				content = bytes.Repeat([]byte{1}, 7000)
				n, err := f.ReadAt(content, off/7)
				return content[:n], err
			}
			want, errWant := do(model)
			got, errGot := do(view)
			require.True(t, bytes.Equal(want, got), "step %d", step)
			for _, sort := range []error{nil, io.EOF, fs.ErrExist, fs.ErrNotExist} {
				require.Equal(t, errors.Is(errWant, sort), errors.Is(errGot, sort), "%v, not %v", errGot, errWant)
			}
			wantNames, errWant := model.List()
			gotNames, errGot := view.List()
			require.NoError(t, errors.Join(errWant, errGot))
			require.ElementsMatch(t, wantNames, gotNames)
		}
		require.NoError(t, view.Close())
		names, errList := lower.List()
		content, errRead := os.ReadFile(path)
		require.NoError(t, errors.Join(errList, errRead))
		require.Equal(t, []string{"a"}, names)
		require.Equal(t, original, content)
	}
}

func TestOnlyChangesCountAgainstTheLimit(t *testing.T) {
	lower, _ := realDir(t)
	view := New(lower, blockSize)
	defer view.Close()
	f, err := view.Open("a")
	require.NoError(t, err)
	for _, data := range [][]byte{original, []byte("one"), []byte("two")} {
		_, err = f.WriteAt(data, 0)
		require.NoError(t, err)
	}
	assert.False(t, view.Overflowed())
	_, err = f.WriteAt([]byte("three"), blockSize)
	require.ErrorIs(t, err, ErrTooManyChanges)
	assert.True(t, view.Overflowed())
}
