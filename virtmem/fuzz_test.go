package virtmem

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/region"
)

func FuzzRegionHeader(f *testing.F) {
	page := make(region.Mem, region.PageSize)
	region.At[header](page, 0).identity = newIdentity(compat.Current, minSize, 1, 2, []byte("label"))
	f.Add([]byte(page[:100]), int64(minSize), true)
	f.Fuzz(func(t *testing.T, data []byte, size int64, summed bool) {
		page := make(region.Mem, region.PageSize)
		if copy(page, data); summed {
			hdr := region.At[header](page, 0)
			hdr.sum = hdr.checksum()
		}
		if hdr, err := decodeHeader(page, size); err == nil {
			require.LessOrEqual(t, int(hdr.labelLen), len(hdr.label))
			require.True(t, minSize <= hdr.size && hdr.size <= maxSize)
			require.Contains(t, []compat.Version{compat.First, compat.Current}, hdr.version)
		}
	})
}
