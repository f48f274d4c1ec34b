package format

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/compat"
)

func fuzzHeader[H interface {
	Header
	comparable
}](t *testing.T, b *[HeaderSize]byte) {
	t.Helper()
	h, envelope, err := decodeHeader[H](b)
	if err != nil {
		return
	}
	again := new([HeaderSize]byte)
	EncodeHeader(again[:], envelope.Version, h, envelope.Label)
	h2, envelope2, err := decodeHeader[H](again)
	require.NoError(t, err)
	require.Equal(t, h, h2)
	require.Equal(t, envelope, envelope2)
}

// Each target can also be given a right checksum, which the fuzzer would never find, to reach the code behind it.

func FuzzHeader(f *testing.F) {
	b := make([]byte, HeaderSize)
	EncodeHeader(b, compat.Current, Manifest{Store: 1, SegmentLog2: 20, Trust: Sealed}, []byte("/dev/shm/store"))
	f.Add(bytes.Clone(b[:200]), false)
	EncodeHeader(b, compat.Current, SwapHeader{Store: 1, Kept: true}, []byte("cache"))
	f.Add(bytes.Clone(b[:100]), true)
	EncodeHeader(b, compat.Current, IndexHeader{Seal: 1, Records: 2}, nil)
	f.Add(bytes.Clone(b[:100]), true)
	f.Fuzz(func(t *testing.T, data []byte, summed bool) {
		b, le := new([HeaderSize]byte), binary.LittleEndian
		copy(b[:], data)
		if summed {
			le.PutUint64(b[16:], headerSum(compat.Version(le.Uint32(b[8:])), b[preambleSize:][:min(le.Uint32(b[12:]), Page-preambleSize)]))
		}
		fuzzHeader[Manifest](t, b)
		fuzzHeader[SwapHeader](t, b)
		fuzzHeader[IndexHeader](t, b)
	})
}

func FuzzIndexBatch(f *testing.F) {
	f.Add(append([]byte{8: 1, 12: 2, 16: 2, 23: 0}, make([]byte, 2*slotSize)...), true)
	f.Add([]byte{12: 0xff, 13: 0xff, 14: 0xff, 15: 0xff, 23: 0}, false)
	f.Fuzz(func(t *testing.T, data []byte, summed bool) {
		file := append(make([]byte, HeaderSize), data...)
		if summed && len(data) >= indexBatchHeader {
			binary.LittleEndian.PutUint64(file[HeaderSize:], indexBatchSum(data, 1, 0))
		}
		if batch, err := NewIndexReader(bytes.NewReader(file), 1).Next(); err == nil {
			require.LessOrEqual(t, indexBatchHeader+len(batch.Slots)*slotSize, len(data))
			require.Less(t, batch.Owner, Owner(MaxOwners))
			require.GreaterOrEqual(t, batch.Total, int64(0))
		}
	})
}

func FuzzSummary(f *testing.F) {
	for _, want := range []Summary{
		{Lead: MinFootprint, Entries: []SummaryEntry{{Hash: 1, Expiry: clock.Never, Size: SizeCodeOf(MinFootprint)}}},
		{Lead: Page, Padded: true, Entries: []SummaryEntry{{Hash: 1<<64 - 1, Expiry: 1e18, Size: SizeCodeOf(MaxFootprint) - 1}, {Expiry: clock.Never, Size: SizeCodeOf(Page)}}},
	} {
		var got Summary
		_, head := want.Encode(nil)
		require.True(f, got.Decode(head))
		require.Equal(f, want, got)
		for n := range len(head) + 1 {
			f.Add(head[:n])
		}
	}
	f.Add([]byte{0: MinFootprint, 13: 0})                     // a record of no size
	f.Add([]byte{0: 8, 12: MinFootprint / 8, 13: 0})          // records that start inside the summary
	f.Add([]byte{0: MinFootprint, 12: 8, 13: 0x80, 21: 0x80}) // an expiry before 1970
	f.Fuzz(func(t *testing.T, head []byte) {
		var s Summary
		if !s.Decode(head) {
			return
		}
		require.LessOrEqual(t, len(s.Entries), MaxSummarized)
		require.GreaterOrEqual(t, s.Lead, Footprint(len(head)), "a scan must get past the summary")
		for _, e := range s.Entries {
			require.GreaterOrEqual(t, e.Size.Footprint(), int64(MinFootprint))
			require.Less(t, e.Size.Footprint(), int64(MaxFootprint))
			require.Equal(t, e.Size, SizeCodeOf(e.Size.Footprint()))
			require.GreaterOrEqual(t, e.Expiry, clock.Time(0))
		}
		frame, encoded := s.Encode(nil)
		require.True(t, frame.IsSummary())
		require.Len(t, encoded, int(frame.HeadLen))
		var again Summary
		require.True(t, again.Decode(encoded))
		require.Equal(t, s, again)
	})
}
