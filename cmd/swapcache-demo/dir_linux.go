package main

import "golang.org/x/sys/unix"

// inMemory reports whether dir is on a file system that lives in RAM.
func inMemory(dir string) bool {
	var st unix.Statfs_t
	return unix.Statfs(dir, &st) == nil && (uint32(st.Type) == unix.TMPFS_MAGIC || uint32(st.Type) == unix.RAMFS_MAGIC)
}
