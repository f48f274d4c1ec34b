// Package virtmem maps one region of memory and hands it out as superblocks.
//
//	| header | bitmap | reserved tables ... | superblock 0 | superblock 1 | ... |
//
// The header, in the first page, carries the format's version. The layers above
// [Reserve] their fixed tables next, and what is left is cut into equal
// superblocks. Everything is linked by offsets, never by addresses.
//
// The region is anonymous memory, or a file that several processes map, each at
// whatever address it gets.
//
// Superblocks go out lowest address first, so memory past the high-water mark
// has never been touched and costs no RAM. A superblock is a little larger than a
// power of two, so that values of such sizes still fit once they have a header.
package virtmem
