package main

import (
	"cmp"
	"runtime/debug"
)

// stamp is the version that make gives the linker.
var stamp string

func version() (v string) {
	if build, ok := debug.ReadBuildInfo(); ok {
		v = build.Main.Version
	}
	return cmp.Or(stamp, v, "(devel)")
}
