package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/sim/workload"
)

const (
	compressed   = "swapcache, Compress"
	jsonValues   = "JSON"
	randomValues = "random"
)

// jsonDocument returns the start of an array of generated orders.
func jsonDocument(rng *rand.Rand, size int) []byte {
	words := []string{"pending", "shipped", "returned", "paid", "north", "south", "express", "standard", "blue", "green", "large", "small", "cotton", "steel", "kitchen", "garden"}
	word := func() string { return words[rng.IntN(len(words))] }
	b := []byte{'['}
	for len(b) < size {
		b = fmt.Appendf(b, `{"id":%d,"name":"%s %s","email":"user%d@example.com","status":%q,"price":%.2f,"active":%t,"created_at":%q,"tags":[%q,%q]},`,
			rng.IntN(1e9), word(), word(), rng.IntN(1e5), words[rng.IntN(4)], rng.Float64()*1000, rng.IntN(2) == 0,
			time.Unix(17e8+rng.Int64N(1e7), 0).UTC().Format(time.RFC3339), word(), word())
	}
	return b[:size]
}

// benchCompress times a fill and gets with room on the disk, and then counts what a full one holds.
func benchCompress(name, dir string) ([]figure, error) {
	const size, keys, documents = 8000, 100_000, 256
	rng, values := rand.New(rand.NewPCG(1, 1)), make([][]byte, documents)
	for i := range values {
		values[i] = jsonDocument(rng, size)
		if *shape == randomValues {
			workload.Fill(values[i], uint64(i))
		}
	}
	fill := func(disk int64) (ours, dataset, float64, error) {
		s, err := openOurs(swapcache.Options{Memory: 32 * mib, Dir: filepath.Join(dir, fmt.Sprint(disk)), Disk: disk, Compress: name == compressed})
		d := dataset{store: s, keys: keys, valueSize: size}
		if err != nil {
			return s, d, 0, err
		}
		return s, d, d.each(keys, func(c *client, i int) {
			copy(c.value, values[i%documents])
			binary.LittleEndian.PutUint64(c.value, uint64(i))
			s.set(c.keyOf(i), c.value)
		}), nil
	}
	roomy, d, rate, err := fill(4 * gib)
	if err != nil {
		return nil, err
	}
	figures := []figure{{*shape + ": fill (k/s)", rate / 1e3, higher}, {*shape + ": gets (k/s)", d.mixFor(3**duration, 8, d.uniform(), 0) / 1e3, higher}}
	if err := roomy.Close(); err != nil || *shape == randomValues {
		return figures, err
	}
	full, _, _, err := fill(192 * mib)
	if err != nil {
		return nil, err
	}
	return append(figures, figure{*shape + ": entries held with 192 MiB of disk (k)", float64(full.Stats().Entries) / 1e3, higher}), nil
}
