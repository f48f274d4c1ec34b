package kv_test

import (
	"fmt"
	"log"

	"github.com/swapcache/swapcache/kv"
)

func Example() {
	store, err := kv.Open(kv.Options{Memory: 16 << 20})
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()

	for _, name := range []string{"users", "orders"} {
		kind, err := store.CreateKind(name, kv.KindOptions{Kept: true})
		if err != nil {
			log.Panic(err)
		}
		if err := kind.Set([]byte("7"), []byte("one of the "+name)); err != nil {
			log.Panic(err)
		}
	}
	users, _ := store.Kind("users")
	value, err := users.Get(nil, []byte("7"))
	fmt.Println(string(value), err)
	// Output: one of the users <nil>
}
