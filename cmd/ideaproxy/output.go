package main

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/admin"
	"github.com/ideaproxy/ideaproxy/internal/mover"
)

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

// tense words what a job did, or what it would do if this were not a dry run.
func tense(dryRun bool, did, would string) string {
	if dryRun {
		return would
	}
	return did
}

func size(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprint(bytes, " B")
	}
	n, prefixes := float64(bytes)/1024, "KMGTPE"
	for n >= 1024 {
		n /= 1024
		prefixes = prefixes[1:]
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

// requireAllNodes fails a job that had to leave out a node, so that scripts do not take it for done.
func requireAllNodes(f mover.Findings) error {
	if n := f.Counts[mover.Unavailable]; n > 0 {
		return fmt.Errorf("%s left out: run the command again when `ideaproxy status` shows every node active",
			count(n, "unavailable node was", "unavailable nodes were"))
	}
	return nil
}

const eraseLine = "\r\x1b[K"

// progressMeter shows progress: in place on a terminal, and else as a line every few seconds.
type progressMeter struct {
	out      *os.File
	terminal bool
	shown    time.Time
}

func newProgressMeter(out *os.File) *progressMeter {
	info, err := out.Stat()
	return &progressMeter{out: out, terminal: err == nil && info.Mode()&os.ModeCharDevice != 0}
}

func (m *progressMeter) show(p admin.Progress) {
	if p.Done == 0 || !m.terminal && time.Since(m.shown) < 5*time.Second {
		return
	}
	m.shown = time.Now()
	text := fmt.Sprintf("%s: %d", p.Stage, p.Done)
	if p.Total > 0 {
		text += fmt.Sprintf(" of %d (%d%%)", p.Total, 100*p.Done/p.Total)
	}
	if m.terminal {
		fmt.Fprint(m.out, eraseLine, text)
	} else {
		fmt.Fprintln(m.out, text)
	}
}

func (m *progressMeter) clear() {
	if m.terminal && !m.shown.IsZero() {
		fmt.Fprint(m.out, eraseLine)
	}
}
