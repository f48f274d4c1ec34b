package main

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/typed"
)

// account is about 1 KiB as JSON.
type account struct {
	ID     int
	Name   string
	About  string
	Tags   []string
	Visits []int64
}

func newAccount(i int) account {
	a := account{ID: i, Name: fmt.Sprint("account ", i), About: strings.Repeat("some words ", 60)}
	for n := range 12 {
		a.Tags, a.Visits = append(a.Tags, fmt.Sprint("tag-", n)), append(a.Visits, 1_700_000_000_000+int64(n))
	}
	return a
}

// benchTyped reads hot objects. "decoding" is the same cache without its decoded tier.
func benchTyped(name, _ string) ([]figure, error) {
	s, err := openOurs(swapcache.Options{Memory: 64 * mib})
	if err != nil {
		return nil, err
	}
	opts := typed.Options[account]{Codec: typed.JSON[account]()}
	if name == "swapcache" {
		opts.Decoded = 16 * mib
	}
	accounts, err := typed.New(s.Kind(), opts)
	if err != nil {
		return nil, err
	}
	defer accounts.Close()
	keys := make([]string, 1000)
	for i := range keys {
		keys[i] = "account:" + strconv.Itoa(i)
		must(accounts.Set(keys[i], newAccount(i)))
	}
	encoded, err := json.Marshal(newAccount(0))
	rate := timed(*duration, 2, dataset{keys: len(keys)}.uniform(), func() func(_, i int) {
		return func(_, i int) {
			if a, err := accounts.Get(keys[i]); err != nil || a.ID != i {
				panic(fmt.Sprint("key ", i, " has the wrong value: ", err))
			}
		}
	})
	return []figure{{"gets (k/s)", rate / 1e3, higher}, {"encoded length (B)", float64(len(encoded)), forInformation}}, err
}
