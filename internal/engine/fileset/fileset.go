// Package fileset finds a store's files in a directory, and tells them from other people's.
//
// A set is the files of one layout: a bitmap file, a swap file for each owner, and perhaps a saved index. They have
// one number in their names. A directory has one set, except while a store is being copied to another layout.
package fileset

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// Number is the number in the names of a set's files.
type Number uint32

// The endings of the names.
const (
	BitmapSuffix = ".marks"
	indexSuffix  = ".index"
)

var namePattern = regexp.MustCompile(`^swapcache-([1-9]\d{0,8})(\.marks|\.index|-(\d{4})\.swap)$`)

// BitmapName returns the name of the file with the manifest, the table of segments and the live bitmap.
func (n Number) BitmapName() string { return fmt.Sprintf("swapcache-%d%s", n, BitmapSuffix) }

// IndexName returns the name of the saved index.
func (n Number) IndexName() string { return fmt.Sprintf("swapcache-%d%s", n, indexSuffix) }

// SwapName returns the name of the file with an owner's records.
func (n Number) SwapName(owner format.Owner) string {
	return fmt.Sprintf("swapcache-%d-%04d.swap", n, owner)
}

// Set is what a directory has under one Number.
type Set struct {
	Number     Number
	Manifest   *format.Manifest // nil if it is missing or damaged
	SharedPath string           // of the shared file that the manifest names
	BitmapSize int64
	Owners     map[format.Owner]Owner
	Index      *format.IndexHeader // nil if there is none that can be used

	Ours    []string // the names of the files, with the bitmap file first
	Damaged []string // those of Ours that cannot be used
	Foreign []string // other people's files that have the set's names
}

// Owner is what a swap file's header says.
type Owner struct {
	format.SwapHeader
	Label []byte
}

// Survey returns the sets in a directory, newest first, going by the files whose names end in suffix.
// It changes nothing, and fails on a newer format. The directory's path is for errors.
func Survey(files vfs.Files, path, suffix string) (sets []*Set, err error) {
	names, err := files.List()
	if err != nil {
		return nil, err
	}
	byNumber := map[Number]*Set{}
	for _, name := range names {
		parts := namePattern.FindStringSubmatch(name)
		if parts == nil || !strings.HasSuffix(name, suffix) {
			continue
		}
		digits, _ := strconv.Atoi(parts[1])
		owner, _ := strconv.Atoi(parts[3]) // 0 for a file that has none
		if owner >= format.MaxOwners {
			continue
		}
		number := Number(digits)
		if byNumber[number] == nil {
			byNumber[number] = &Set{Number: number, Owners: map[format.Owner]Owner{}}
		}
		if err := byNumber[number].add(files, name, format.Owner(owner)); err != nil {
			return nil, fmt.Errorf("%s: %w", filepath.Join(path, name), err)
		}
	}
	return slices.SortedFunc(maps.Values(byNumber), func(a, b *Set) int { return cmp.Compare(b.Number, a.Number) }), nil
}

func (set *Set) add(files vfs.Files, name string, owner format.Owner) error {
	f, err := files.Open(name)
	if err == nil {
		defer f.Close()
		_ = f.Buffered() // only to stop read-ahead
		err = set.readHeader(f, filepath.Ext(name), owner)
	}
	switch {
	case errors.Is(err, format.ErrForeign), errors.Is(err, vfs.ErrNotRegular):
		set.Foreign = append(set.Foreign, name)
		return nil
	case format.Illegible(err):
		set.Damaged = append(set.Damaged, name)
	case err != nil:
		return err
	}
	if filepath.Ext(name) == BitmapSuffix {
		set.Ours = slices.Insert(set.Ours, 0, name)
	} else {
		set.Ours = append(set.Ours, name)
	}
	return nil
}

func (set *Set) readHeader(f vfs.File, suffix string, owner format.Owner) error {
	switch suffix {
	case BitmapSuffix:
		m, envelope, err := format.ReadHeader[format.Manifest](f)
		if err != nil {
			return err
		}
		if m.SegmentLog2 < format.MinSegmentLog2 || m.SegmentLog2 > format.MaxSegmentLog2 {
			return format.ErrDamaged
		}
		info, err := f.Stat()
		set.Manifest, set.SharedPath, set.BitmapSize = &m, string(envelope.Label), info.Size
		return err
	case indexSuffix:
		header, envelope, err := format.ReadHeader[format.IndexHeader](f)
		if err == nil && compat.IndexUsable(envelope.Version) {
			set.Index = &header
		}
		return err
	}
	header, envelope, err := format.ReadHeader[format.SwapHeader](f)
	if err == nil {
		set.Owners[owner] = Owner{header, envelope.Label}
	}
	return err
}

// ExcludeOtherStores counts the swap files that are not of the manifest's store as Foreign.
func (set *Set) ExcludeOtherStores() {
	for owner, saved := range set.Owners {
		if saved.Store == set.Manifest.Store {
			continue
		}
		name := set.Number.SwapName(owner)
		delete(set.Owners, owner)
		set.Foreign = append(set.Foreign, name)
		set.Ours = slices.DeleteFunc(set.Ours, func(ours string) bool { return ours == name })
	}
}

// KeptFirst returns the set's owners in order, but with those whose records are kept before the others.
func (set *Set) KeptFirst() []format.Owner {
	rank := func(owner format.Owner) format.Owner {
		if set.Owners[owner].Kept {
			return owner
		}
		return owner + format.MaxOwners
	}
	return slices.SortedFunc(maps.Keys(set.Owners), func(a, b format.Owner) int { return cmp.Compare(rank(a), rank(b)) })
}

// Missing reports whether an error of Open says that a name leads to no regular file.
func Missing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, vfs.ErrNotRegular)
}

// Remove removes files that may be gone already. It stops at the first that will not go.
func Remove(files vfs.Files, names ...string) error {
	for _, name := range names {
		if err := files.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// IsOurs reports whether a file has a header that matches, or one too damaged to say that it is another's.
func IsOurs[H format.Header](file vfs.File, matches func(H) bool) (bool, error) {
	header, _, err := format.ReadHeader[H](file)
	if format.BadHeader(err) {
		return format.Illegible(err), nil
	}
	return err == nil && matches(header), err
}

// RemoveIfOurs removes a file if it is there and IsOurs. Its path is for errors.
func RemoveIfOurs[H format.Header](files vfs.Files, path string, matches func(H) bool) error {
	name := filepath.Base(path)
	f, err := files.Open(name)
	if Missing(err) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	ours, err := IsOurs(f, matches)
	if err != nil {
		return &fs.PathError{Op: "read", Path: path, Err: err}
	}
	if !ours {
		return nil
	}
	// Other processes may have it open, which would keep its space allocated.
	if err := f.Truncate(0); err != nil {
		return &fs.PathError{Op: "truncate", Path: path, Err: err}
	}
	return Remove(files, name)
}
