// Package lock has locks that live in a region, and so work between processes.
//
//   - [Mutex] is for short critical sections.
//   - [LongMutex] is for long jobs, and may be held across I/O.
//   - [Set] is a LongMutex for each of several workers.
//   - [Event] lets a caller sleep until something has happened.
//
// A lock does not record its holder, so nothing releases it if the holder dies. Instead, every waiter wakes now and
// then to ask package peers whether a process has died. If one has, the waiter's call is abandoned: the function does
// not return, a repair resets every lock, and [peers.Group.RunWithRetry] runs the call again. The functions that can
// do this have OrAbandon in their names. With a nil Group, as in a private region, they never do.
package lock
