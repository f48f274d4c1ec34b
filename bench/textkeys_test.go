package main

import "testing"

func TestTextKey(t *testing.T) {
	c := dataset{textKeyLen: 30}.client()
	for i, digits := range map[int]string{0: "aaaaaaaa", 0x01234567: "abcdefgh", 0x7edcba98: "honmlkji"} {
		if got, want := string(c.keyOf(i)), "shop:catalog:product:s"+digits; got != want {
			t.Errorf("key %#x is %q, want %q", i, got, want)
		}
	}
}
