package main

import (
	"compress/gzip"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync"
)

const (
	productionMix = "production mix" // the shape whose sizes of value come from histogramFile
	mixedSizes    = -1               // stands for those sizes in dataset.valueSize
	smallSizes    = -2               // stands for sizes spread evenly from smallestSize to largestSmallSize
	histogramFile = "meta-kvcache-sizes.csv.gz"
)

const smallestSize, largestSmallSize = 64, 448

// valueSizes gives the size of value that each shape stands for.
var valueSizes = map[string]int{"32 B": 32, "256 B": 256, "4 KiB": 4 * kib, "64 KiB": 64 * kib, "1 MiB": mib, productionMix: mixedSizes}

// sizeTable gives each key the size of its value. It holds evenly spaced quantiles of a histogram, shuffled.
// It is small enough to stay in the processor's cache, so a look-up adds little to the calls being timed.
type sizeTable [1 << 14]int32

func (t *sizeTable) of(key int) int { return int(t[uint(key)%uint(len(t))]) }

// shuffle returns t, with its sizes in a random order that is the same in every process.
func (t *sizeTable) shuffle() *sizeTable {
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(t), func(i, j int) { t[i], t[j] = t[j], t[i] })
	return t
}

// sizeTables gives the table for each dataset.valueSize that stands for several sizes.
var sizeTables = map[int]func() *sizeTable{mixedSizes: productionSizes, smallSizes: evenSmallSizes}

var evenSmallSizes = sync.OnceValue(func() *sizeTable {
	t := new(sizeTable)
	for i := range t {
		t[i] = int32(smallestSize + i*(largestSmallSize-smallestSize+1)/len(t))
	}
	return t.shuffle()
})

var productionSizes = sync.OnceValue(func() *sizeTable {
	f, err := os.Open(filepath.Join(*traces, histogramFile))
	must(err)
	defer f.Close()
	text, err := gzip.NewReader(f)
	must(err)
	t, err := readSizes(text)
	must(err)
	return t
})

// readSizes reads a header, and then rows of size and weight.
func readSizes(r io.Reader) (*sizeTable, error) {
	reader := csv.NewReader(r)
	reader.FieldsPerRecord = 2
	rows, err := reader.ReadAll()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", histogramFile, err)
	}
	var sizes, upTo []int
	total := 0
	for i := 1; i < len(rows); i++ {
		size, sizeErr := strconv.Atoi(rows[i][0])
		weight, weightErr := strconv.Atoi(rows[i][1])
		if err := errors.Join(sizeErr, weightErr); err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", histogramFile, i+1, err)
		}
		total += weight
		sizes, upTo = append(sizes, size), append(upTo, total)
	}
	if total <= 0 {
		return nil, fmt.Errorf("%s has no sizes", histogramFile)
	}
	t, row := new(sizeTable), 0
	for i := range t {
		for upTo[row] <= (2*i+1)*total/(2*len(t)) {
			row++
		}
		t[i] = int32(sizes[row])
	}
	return t.shuffle(), nil
}
