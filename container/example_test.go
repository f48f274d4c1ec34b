package container_test

import (
	"fmt"
	"log"

	"github.com/swapcache/swapcache/container"
)

func ExampleMemory() {
	memory, err := container.Memory(0.5) // for Options.Memory
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(memory > 0)
	// Output: true
}
