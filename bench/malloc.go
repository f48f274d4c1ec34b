package main

/*
#include <stdint.h>
#include <stdlib.h>

static void replace(void **blocks, const uint16_t *order, int n, size_t size) {
	for (int i = 0; i < n; i++) {
		free(blocks[order[i]]);
		blocks[order[i]] = malloc(size);
	}
}
*/
import "C"

import "unsafe"

func cMalloc(size int) unsafe.Pointer { return C.malloc(C.size_t(size)) }
func cFree(p unsafe.Pointer)          { C.free(p) }

// cReplacer returns a function that frees and allocates again the blocks that order names, all in one call to C.
func cReplacer(blocks, size int) func(order []uint16) {
	table := (*unsafe.Pointer)(C.calloc(C.size_t(blocks), C.size_t(unsafe.Sizeof(uintptr(0)))))
	return func(order []uint16) { C.replace(table, (*C.uint16_t)(&order[0]), C.int(len(order)), C.size_t(size)) }
}
