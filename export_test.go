package swapcache

// OpenOn lets the tests that import the server give a cache a disk that fails.
var OpenOn = open
