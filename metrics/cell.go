package metrics

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"runtime"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// cell is a series' value where it lies. It can be kept for ever: once the series
// is removed or the store closed, it reads as zeros and ignores updates, as the zero cell does.
type cell struct {
	words  []atomic.Uint64 // the tag, then the rest
	tag    uint64          // 0 if the series was being removed
	anchor *virtmem.Anchor
}

// word is a word's place in a cell.
type word int

// newValue returns the bytes of a cell whose words after the tag start as given.
func newValue(words []uint64) []byte {
	tag := rand.Uint64() | 1
	b := binary.NativeEndian.AppendUint64(nil, tag)
	for _, w := range words {
		b = binary.NativeEndian.AppendUint64(b, w+tag)
	}
	return b
}

// cellAt must be called with the value held.
func cellAt(value []byte, anchor *virtmem.Anchor) cell {
	words := region.Slice[atomic.Uint64](value, 0, len(value)/8)
	return cell{words, words[0].Load(), anchor}
}

// retire makes every copy of c ignore updates. It must be called with the value held.
func (c cell) retire() { c.words[0].Store(0) }

// load returns a word, and whether the series is still there.
func (c cell) load(w word) (value uint64, ok bool) {
	if int(w) < len(c.words) {
		value = c.words[w].Load() - c.tag
		ok = c.words[0].Load() == c.tag
	}
	runtime.KeepAlive(c.anchor)
	if !ok {
		return 0, false
	}
	return value, true
}

func (c cell) loadFloat(w word) float64 {
	bits, _ := c.load(w)
	return math.Float64frombits(bits)
}

func (c cell) add(w word, n uint64) {
	for int(w) < len(c.words) {
		if old := c.words[w].Load(); c.words[0].Load() != c.tag || c.words[w].CompareAndSwap(old, old+n) {
			break
		}
	}
	runtime.KeepAlive(c.anchor)
}

func (c cell) update(w word, change func(float64) float64) {
	for {
		old, ok := c.load(w)
		if !ok || c.words[w].CompareAndSwap(old+c.tag, math.Float64bits(change(math.Float64frombits(old)))+c.tag) {
			break
		}
	}
	runtime.KeepAlive(c.anchor)
}

func (c cell) addFloat(w word, delta float64) {
	c.update(w, func(old float64) float64 { return old + delta })
}
