package main

import (
	"os"
	"runtime/debug"
)

// headroom is never touched, so it is not resident. It counts as heap, which lets
// 8 MiB of garbage gather: with a small cache, a move would spend a third of its time collecting.
var headroom []byte //nolint:unused // held for its size

// tuneCollector has a proxy collect often, which is cheap: the heap is mostly the cache, which has no pointers.
func tuneCollector() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
		headroom = make([]byte, 32<<20)
	}
}
