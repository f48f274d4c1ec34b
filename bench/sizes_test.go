package main

import (
	"strings"
	"testing"
)

func TestReadSizes(t *testing.T) {
	table, err := readSizes(strings.NewReader("size,weight\n10,3\n20,0\n30,1\n"))
	if err != nil {
		t.Fatal(err)
	}
	counts := map[int]int{}
	for key := range len(table) {
		counts[table.of(key)]++
	}
	if counts[10] != len(table)*3/4 || counts[30] != len(table)/4 {
		t.Errorf("the sizes come %v times", counts)
	}
	for _, text := range []string{"", "size,weight\n", "size,weight\n10\n", "size,weight\n10,many\n"} {
		if _, err := readSizes(strings.NewReader(text)); err == nil {
			t.Errorf("%q gave no error", text)
		}
	}
}
