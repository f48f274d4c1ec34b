package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/swapcache/swapcache/internal/engine/compat"
)

// buildVersion is what the go command recorded in this binary, and what the binary can open.
type buildVersion struct {
	Version                    string // of the module. In a clone it is made from the commit, unless that was not recorded
	Go, Platform               string
	OldestFormat, NewestFormat compat.Version
}

func version(c *call) error {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		info = new(debug.BuildInfo)
	}
	v := buildVersion{cmp.Or(info.Main.Version, "(devel)"), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH, compat.First, compat.Current}
	if c.json {
		return c.printJSON(v)
	}
	_, err := fmt.Fprintf(c.out, "swapcache %s, built with %s for %s; it opens stored formats %d to %d\n", v.Version, v.Go, v.Platform, v.OldestFormat, v.NewestFormat)
	return err
}
