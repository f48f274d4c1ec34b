package swap

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// The manifest says whose the directory is, and when its live bitmap may be trusted. A running store leaves the bitmap
// to the page cache, whose dirty pages go with the mounting of the file system. So after a kill the bitmap counts only
// with a witness: a number which shows that the same mounting has lived on, in the same boot.

// manifest returns the header for the store's bitmap file. Only a Sealed one takes a seal.
func (d *directory) manifest(f vfs.File, trust format.Trust, seal uint64) (_ format.Manifest, err error) {
	env := d.env
	m := format.Manifest{
		Store: env.layout.id, Region: env.regionID, Seal: seal, Size: env.opts.Size, Clock: env.clock.Read(),
		BudgetFullAt: env.state.budgetFullAt, SegmentLog2: uint8(env.layout.segmentLog2), Trust: trust,
	}
	if witnesses := d.witnesses(); len(witnesses) > 0 {
		m.Witness = witnesses[0]
	}
	if trust == format.WhileMounted || trust == format.Durable {
		m.Seal, err = d.provenance(f)
	}
	return m, err
}

// writeManifest replaces the header of the store's bitmap file. It calls sync only if that takes two steps.
func (d *directory) writeManifest(f vfs.File, sync func() error, trust format.Trust, seal uint64) error {
	m, err := d.manifest(f, trust, seal)
	if err != nil {
		return err
	}
	return format.RewriteHeader(f, sync, d.env.version, m, []byte(d.env.sharedPath))
}

// createManifest makes a bitmap file that has its header alone.
func (d *directory) createManifest(in vfs.Files, trust format.Trust) (vfs.File, error) {
	name := d.env.layout.set.BitmapName()
	f, err := in.Create(name, d.env.opts.Mode)
	if err != nil {
		return nil, err
	}
	_ = f.Buffered() // only to stop read-ahead
	m, err := d.manifest(f, trust, 0)
	if err == nil {
		err = format.WriteHeader(f, d.env.version, m, []byte(d.env.sharedPath))
	}
	if err != nil {
		return nil, errors.Join(&fs.PathError{Op: "write", Path: d.env.path(name), Err: err}, f.Close())
	}
	return f, nil
}

// replaceManifest puts a new bitmap file in the place of the one that a set has, if it has one.
func (d *directory) replaceManifest(in vfs.Files, set *fileset.Set) error {
	d.manifestReplaced()
	if err := fileset.Remove(in, set.Ours...); err != nil {
		return err
	}
	d.env.state.bitmapCurrent.Store(false)
	f, err := d.createManifest(in, d.env.runningTrust())
	if err != nil {
		return err
	}
	return f.Close()
}

// unseal undoes Seal, on the device too.
func (d *directory) unseal(in vfs.Files) error {
	name := d.env.layout.set.BitmapName()
	f, err := in.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := d.writeManifestDurably(f, d.env.runningTrust()); err != nil {
		return err
	}
	d.env.state.sealed, d.env.state.sealSynced = false, false
	return nil
}

func (d *directory) writeManifestDurably(f vfs.File, trust format.Trust) error {
	err := d.writeManifest(f, f.Sync, trust, 0)
	if err == nil {
		err = f.Sync()
	}
	if err != nil {
		return &fs.PathError{Op: "write", Path: d.env.path(d.env.layout.set.BitmapName()), Err: err}
	}
	return nil
}

// witnesses returns the numbers that stand for this mounting of the directory's file system, in this boot. None is zero.
func (d *directory) witnesses() (numbers []uint64) {
	if d.env.boot == 0 {
		return nil
	}
	for _, mount := range d.locked().Mount().Witnesses {
		numbers = append(numbers, format.Mix(format.Mix(d.env.boot)^mount)|1)
	}
	return numbers
}

// provenance returns a hash of the directory's path in the top half, and one of the bitmap file's origin in the other.
func (d *directory) provenance(bitmap vfs.File) (uint64, error) {
	info, err := bitmap.Stat()
	return xxhash.Sum64String(d.env.opts.Dir)<<32 | format.Mix(info.Origin)>>32, err
}

var errNoWitness = errors.New("this system gives no proof that the file system has stayed mounted")

// distrust returns why a set's live bitmap is no proof that its records are current, or nil if it is.
func (d *directory) distrust(set *fileset.Set) (why, err error) {
	m := set.Manifest
	switch {
	case m == nil:
		return errors.New("the file that says which records are current is missing or damaged"), nil
	case m.Trust == format.Sealed:
		return nil, nil
	case m.Trust == format.Durable: // it needs no witness
	case m.Trust != format.WhileMounted && m.Trust != format.WhileBooted:
		return errors.New("the shared file has gone, and its last process did not close it"), nil
	case m.Witness == 0:
		return errNoWitness, nil
	}
	f, err := d.locked().Open(set.Number.BitmapName())
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if m.Trust != format.Durable && !d.stayedMounted(m, f) {
		return errors.New("the store was not closed, and the machine has restarted or the file system has been mounted again since"), nil
	}
	// A copy misses whatever the store did after it was taken. Elsewhere it is another
	// store, which starts as of that time, but in the original's place it would undo those writes.
	provenance, err := d.provenance(f)
	if err != nil {
		return nil, err
	}
	samePath := provenance>>32 == m.Seal>>32
	if m.Trust != format.WhileBooted && samePath && provenance != m.Seal {
		return errors.New("the files have been replaced by a copy that was taken while the store was not closed"), nil
	}
	// The page cache forgets what it fails to write back. A sync tells whether it has.
	if errSync := f.Sync(); errSync != nil && m.Trust == format.Durable { // whose clearings are all on the device
		return nil, &fs.PathError{Op: "sync", Path: d.env.path(set.Number.BitmapName()), Err: errSync}
	} else if errSync != nil {
		why = &fs.PathError{Op: "sync", Path: d.env.path(set.Number.BitmapName()), Err: errSync}
	}
	return why, nil
}

// stayedMounted reports whether the page cache that a killed store left its bitmap in has lived on.
func (d *directory) stayedMounted(m *format.Manifest, bitmap vfs.File) bool {
	if m.Trust == format.WhileMounted {
		return slices.Contains(d.witnesses(), m.Witness)
	}
	// The first release noted the boot alone, so the page cache has to be its own witness. A new mounting
	// starts with none of the file cached, and nothing but the header has been read so far.
	return m.Witness == d.env.boot && d.locked().Mount().Remote == "" && bitmap.Cached(format.HeaderSize)
}

// warnOfMount says what the directory's file system cannot promise.
func (d *directory) warnOfMount() {
	env, remote := d.env, d.locked().Mount().Remote
	switch {
	case remote != "" && env.opts.Durable:
		env.faults.Warn("swapcache: Dir is on a file system that other machines can reach: use it from one only", "dir", env.opts.Dir, "file_system", remote)
	case remote != "":
		env.faults.Warn("swapcache: Dir is on a file system that other machines can reach: use it from one only, and expect nothing back after a kill",
			"dir", env.opts.Dir, "file_system", remote)
	case env.runningTrust() == format.WhileMounted && len(d.witnesses()) == 0:
		env.faults.Warn("swapcache: nothing will come back after a kill", "dir", env.opts.Dir, "why", errNoWitness)
	}
}
