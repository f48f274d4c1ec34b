// Package metrics keeps counters, gauges and histograms in a kv store, so that all
// the processes that share it add to the same ones, and any of them can export them all.
//
// A series is one entry, which is held in RAM, never moves, and is updated in place:
//
//	| tag | word | word | ... |
//
// An update takes no lock and no reference, so a process that is killed leaves nothing
// to clear up. What makes that safe is the tag, a random number that is added to every word.
// Before an entry is freed its tag is cleared and its words are scrambled. An update checks the tag and then
// compares and swaps its word, and so cannot land in memory that has gone to another use.
package metrics
