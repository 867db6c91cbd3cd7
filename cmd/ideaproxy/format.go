package main

import (
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

func size(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprint(bytes, " B")
	}
	n, prefixes := float64(bytes)/1024, "KMGTPE"
	for n >= 1024 {
		n, prefixes = n/1024, prefixes[1:]
	}
	return fmt.Sprintf("%.1f %ciB", n, prefixes[0])
}

// amount writes a load in a pool's measure, "keys" or "bytes".
func amount(n int64, measure string) string {
	if measure == "bytes" {
		return size(n)
	}
	return count(n, "key", "keys")
}

func showShares(w io.Writer, r mover.MoveReport) {
	if len(r.Nodes) > 0 {
		fmt.Fprintln(w, "\nNODE\tHOLDS\tSHARE")
	}
	for _, n := range r.Nodes {
		fmt.Fprintf(w, "%s\t%s\t%s\n", n.Name, amount(n.Load, r.Measure), amount(n.Target, r.Measure))
	}
}

func showFindings(w io.Writer, f mover.Findings) {
	if len(f.List) > 0 {
		fmt.Fprintln(w, "\nFOUND\tNODE\tKEY\t")
	}
	unlisted := maps.Clone(f.Counts)
	for _, found := range f.List {
		unlisted[found.Kind]--
		detail := found.Detail
		if found.Bytes > 0 {
			detail = size(found.Bytes) + ", over --max-bytes"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", found.Kind, found.Node, found.Key, detail)
	}
	for _, kind := range slices.Sorted(maps.Keys(unlisted)) {
		if n := unlisted[kind]; n > 0 {
			fmt.Fprintf(w, "%s\t\t\tand %d more\n", kind, n)
		}
	}
}

// everyNodeTookPart fails a job that did only part of the pool.
func everyNodeTookPart(f mover.Findings) error {
	if n := f.Counts[mover.Unavailable]; n > 0 {
		return fmt.Errorf("%s left out: run the command again when `ideaproxy status` shows every node active",
			count(n, "unavailable node was", "unavailable nodes were"))
	}
	return nil
}
