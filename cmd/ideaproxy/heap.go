package main

// headroom is never touched, so it is not resident. It has the collector let
// that much more garbage gather: with a small heap, a move spends a third of its time collecting.
var headroom []byte

func init() { headroom = make([]byte, 24<<20) }
