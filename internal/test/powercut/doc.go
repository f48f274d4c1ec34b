// Package powercut tests Options.Durable against simulated power cuts.
//
// A workload runs once on a file system that keeps a journal of its calls, beside a model that notes at which call each
// write began, returned and was flushed. A cut at any call is then an image made from the journal, which a new store
// opens, and the values that the model allows at that call. The new store has a journal too, so cuts can follow each other.
package powercut
