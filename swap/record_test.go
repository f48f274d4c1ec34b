package swap

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestLocSaysEveryFootprintExactly(t *testing.T) {
	const last = position(MaxSize - 8)
	for n := 1; n < 513<<20; n += 1 + n/5000 {
		size := Footprint(n)
		loc := makeLoc(last, size)
		if loc.Footprint() != size || loc.position() != last || loc>>LocBits != 0 || loc.MaxLen() < n || loc.MaxLen() > max(n+n/24+8, minCell-frameSize) {
			t.Fatalf("%d B takes %d B, and its Loc says %d B at %d", n, size, loc.Footprint(), loc.position())
		}
	}
}

func TestHeadSumCoversEverything(t *testing.T) {
	f := newFrame([]byte("head"), []byte("body"))
	sum := f.sum([]byte("head"), 8, 1)
	assert.NotContains(t, []uint64{
		f.sum([]byte("heae"), 8, 1),
		f.sum([]byte("head"), 16, 1),
		f.sum([]byte("head"), 8, 2),
		newFrame([]byte("head"), []byte("bodz")).sum([]byte("head"), 8, 1),
		frame{f.headLen, f.bodyLen + 1, f.bodySum, 0}.sum([]byte("head"), 8, 1),
	}, sum)
}
