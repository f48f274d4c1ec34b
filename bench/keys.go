package main

import (
	"math/rand/v2"

	"github.com/swapcache/swapcache/internal/sim/workload"
)

// draw is a sequence of key numbers. It is made beforehand, so that drawing is not timed.
type draw []uint32

type drawShape struct {
	keys int
	skew float64 // the exponent of Zipf's law; 0 for uniform keys
}

// draws keeps the sequences that this process has made, so that later phases reuse them.
// Making one takes about as long as running a phase.
var draws = map[drawShape]draw{}

func (d dataset) uniform() draw { return drawShape{d.keys, 0}.draw() }
func (d dataset) zipf() draw    { return drawShape{d.keys, 0.99}.draw() }

func (s drawShape) draw() draw {
	if draws[s] != nil {
		return draws[s]
	}
	pick := func(rng *rand.Rand) int { return rng.IntN(s.keys) }
	if s.skew != 0 {
		pick = workload.NewZipf(s.keys, s.skew).Draw
	}
	// A phase repeats the sequence when it reaches the end. The sequence is long, so that
	// the processor's caches hold nothing useful from the last time through.
	rng, keys := rand.New(rand.NewPCG(team.member, 1)), make(draw, min(max(16*s.keys, 1<<16), 4<<20))
	for i := range keys {
		keys[i] = uint32(pick(rng))
	}
	draws[s] = keys
	return keys
}

// part cuts the sequence into equal parts, one for each goroutine, and returns goroutine g's.
func (d draw) part(g, goroutines int) draw {
	n := len(d) / goroutines
	return d[g*n : (g+1)*n]
}

// distinct returns the number of different keys in the sequence, all of which must be below limit.
func (d draw) distinct(limit int) (n int) {
	seen := make([]bool, limit)
	for _, key := range d {
		if !seen[key] {
			seen[key] = true
			n++
		}
	}
	return n
}
