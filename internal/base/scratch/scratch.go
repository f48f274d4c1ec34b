// Package scratch grows the lists that are kept and reused from one batch of work to the next.
package scratch

import "slices"

// short is the most items that a list holds before it is given its full size.
const short = 64

// Append is append for a list that seldom has more than limit items. Once the list is no longer short, it gets room for all
// of those in one step. Growing little by little would leave four times as much garbage, which stays in the
// process's RSS for long in a program that allocates nothing else.
func Append[T any](list []T, item T, limit int) []T {
	if n := len(list); n == cap(list) && n >= short && n < limit {
		list = slices.Grow(list, limit-n)
	}
	return append(list, item)
}
