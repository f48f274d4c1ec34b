//go:build !linux

package main

func inMemory(string) bool { return false }
