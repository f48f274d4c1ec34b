package format

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/compat"
)

const (
	// HeaderSize is two pages that say the same, so that damage to one costs nothing.
	HeaderSize = 2 * Page
	// MaxLabel is the longest label that fits in a header with its fields.
	MaxLabel = 4000
	// sector is what every device writes in one piece, so a power cut cannot tear it.
	sector = 512
)

// preamble starts a header's page, in every version there will ever be. The fields and then the label follow it.
type preamble struct {
	Magic   [8]byte
	Version compat.Version
	Len     uint32 // of the fields and the label
	Sum     uint64 // of those, seeded with the version
}

const preambleSize = 24

// Header is the fields that one sort of file starts with. They are stored in order, little-endian.
type Header interface {
	Manifest | SwapHeader | IndexHeader
	magic() string
}

// Manifest heads the bitmap file, and says whose the directory is. Its label is the path of the shared file, if there is one.
type Manifest struct {
	Store   uint64 // a random ID, which stays the same through restarts
	Region  uint64 // the ID of the region that had the directory last
	Witness uint64 // see Trust
	// Seal is a random number that a saved index must match, if Trust is Sealed.
	// If it is WhileMounted or Durable, it says where the file was made, which tells a copy from the original.
	Seal  uint64
	Size  int64 // the cap on the directory
	Clock clock.Reading
	// BudgetFullAt is when the write budget will have refilled.
	BudgetFullAt clock.Time
	SegmentLog2  uint8 // log2 of the segment size
	Trust        Trust
}

// Trust says when the live bitmap is proof that the records which it marks are current.
type Trust uint8

// The levels of trust.
const (
	// Scratch is never: the store keeps no bitmap, and saves nothing.
	Scratch Trust = iota
	// Unmarked is not now: a shared store is running, and fills the bitmap in only as it closes.
	Unmarked
	// WhileBooted is what the first release wrote in place of WhileMounted. Its Witness is the boot ID alone.
	WhileBooted
	// Sealed is always: the store closed, and synced everything after the last change.
	Sealed
	// WhileMounted is for as long as Witness stands for the present mounting of the file system, in the present boot.
	WhileMounted
	// Durable is always, for the records that pass their checksums: no bit is cleared without a sync.
	Durable
)

// SwapHeader heads an owner's file of records. Its label is the owner's name.
type SwapHeader struct {
	Store uint64
	Quota int64
	Kept  bool
}

// IndexHeader heads the saved index.
type IndexHeader struct {
	Seal    uint64
	Records int64
}

func (Manifest) magic() string    { return "SWPCMRK\n" }
func (SwapHeader) magic() string  { return "SWPCSWP\n" }
func (IndexHeader) magic() string { return "SWPCIDX\n" }

// What can be wrong with a header, beside its version.
var (
	ErrBlank   = errors.New("its header is blank")
	ErrDamaged = errors.New("its header is damaged")
	ErrForeign = errors.New("it is not a swapcache file")
)

// newerError is the version of a header that a later release wrote.
type newerError uint32

func (v newerError) Error() string {
	return fmt.Sprintf("it has format %d, and this release knows up to %d; upgrade swapcache, or use another directory", uint32(v), compat.Current)
}

// Illegible reports whether an error is of a header that may once have been a store's, but no longer says whose.
func Illegible(err error) bool { return errors.Is(err, ErrBlank) || errors.Is(err, ErrDamaged) }

// BadHeader reports whether an error of ReadHeader is about what was read, and not about the reading.
func BadHeader(err error) bool {
	return Illegible(err) || errors.Is(err, ErrForeign) || errors.As(err, new(newerError))
}

func headerSum(version compat.Version, body []byte) uint64 {
	d := xxhash.NewWithSeed(uint64(version))
	_, _ = d.Write(body) // it never fails
	return d.Sum64()
}

// EncodeHeader fills b, which is HeaderSize bytes long.
func EncodeHeader[H Header](b []byte, version compat.Version, h H, label []byte) {
	clear(b)
	n, _ := binary.Encode(b[preambleSize:Page], binary.LittleEndian, h) // every Header fits
	n += copy(b[preambleSize+n:Page], label)
	body := b[preambleSize:][:n]
	p := preamble{[8]byte([]byte(h.magic())), version, uint32(len(body)), headerSum(version, body)}
	_, _ = binary.Encode(b, binary.LittleEndian, p)
	copy(b[Page:], b[:Page])
}

// Envelope is what a header holds beside its fields.
type Envelope struct {
	Version compat.Version
	Label   []byte
}

// decodeHeader takes the first page of b that is intact, unless either is of a newer version.
func decodeHeader[H Header](b *[HeaderSize]byte) (h H, envelope Envelope, err error) {
	err = ErrForeign
	var found []byte
	for _, page := range [][]byte{b[Page:], b[:Page]} {
		var p preamble
		_, _ = binary.Decode(page, binary.LittleEndian, &p) // a page is long enough
		if string(p.Magic[:]) != h.magic() {
			continue
		}
		body := page[preambleSize:][:min(p.Len, Page-preambleSize)]
		intact, newer := p.Sum == headerSum(p.Version, body), p.Version > compat.Current
		switch {
		case intact && newer:
			return h, Envelope{}, newerError(p.Version)
		case intact && p.Version >= compat.First && len(body) >= binary.Size(h):
			found, envelope.Version = body, p.Version
		case newer && !summedAsKnown(p.Sum, body):
			// A later release may sum differently. But if the other page is intact, this one is only damaged.
			err = newerError(p.Version)
		case errors.Is(err, ErrForeign):
			err = ErrDamaged
		}
	}
	switch {
	case found != nil:
		n, err := binary.Decode(found, binary.LittleEndian, &h)
		envelope.Label = bytes.Clone(found[n:])
		return h, envelope, err
	case *b == [HeaderSize]byte{}:
		err = ErrBlank
	}
	return h, Envelope{}, err
}

// summedAsKnown reports whether a sum is right for one of the versions that this release knows.
func summedAsKnown(sum uint64, body []byte) bool {
	for version := compat.First; version <= compat.Current; version++ {
		if sum == headerSum(version, body) {
			return true
		}
	}
	return false
}

// readPages reads each page by itself, so that a bad sector in one costs nothing. A page that fails is left blank.
func readPages(file io.ReaderAt) (b *[HeaderSize]byte, errRead error) {
	b = new([HeaderSize]byte)
	for _, off := range []int64{0, Page} {
		var page [Page]byte // of its own, since a read that times out may go on writing to it
		if _, err := file.ReadAt(page[:], off); err == nil || errors.Is(err, io.EOF) {
			copy(b[off:], page[:])
		} else {
			errRead = err
		}
	}
	return b, errRead
}

// ReadHeader needs only one of the pages to be intact. The file must take reads of any alignment.
func ReadHeader[H Header](file io.ReaderAt) (h H, envelope Envelope, err error) {
	b, errRead := readPages(file)
	h, envelope, err = decodeHeader[H](b)
	if err != nil && errRead != nil {
		err = errRead
	}
	return h, envelope, err
}

// WriteHeader writes both pages. The file must take writes of any alignment.
func WriteHeader[H Header](file io.WriterAt, version compat.Version, h H, label []byte) error {
	b := make([]byte, HeaderSize)
	EncodeHeader(b, version, h, label)
	_, err := file.WriteAt(b, 0)
	return err
}

// ReadWriterAt is a file that takes reads and writes of any alignment.
type ReadWriterAt interface {
	io.ReaderAt
	io.WriterAt
}

// RewriteHeader is WriteHeader for a file that has a header already. A power cut leaves either that or the new one.
//
// Usually only the first sector of each page changes, and cannot tear. If a long label comes or goes, more do. Then
// one page is written, and sync is called, while the other is still intact.
func RewriteHeader[H Header](file ReadWriterAt, sync func() error, version compat.Version, h H, label []byte) error {
	b := make([]byte, HeaderSize)
	EncodeHeader(b, version, h, label)
	old, errRead := readPages(file)
	if errRead == nil && bytes.Equal(old[sector:Page], b[sector:Page]) && bytes.Equal(old[Page+sector:], b[sector:Page]) {
		_, err := file.WriteAt(b, 0)
		return err
	}
	if _, _, err := decodeHeader[H](old); err != nil && errRead != nil { // there is no telling which page is intact
		return errRead
	}
	first, second := int64(Page), int64(0)
	clear(old[Page:])
	if _, _, err := decodeHeader[H](old); err != nil { // the page at 0 is not intact, so it goes first
		first, second = second, first
	}
	if _, err := file.WriteAt(b[:Page], first); err != nil {
		return err
	}
	if err := sync(); err != nil {
		return err
	}
	_, err := file.WriteAt(b[:Page], second)
	return err
}
