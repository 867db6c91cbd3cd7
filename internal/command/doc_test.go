package command

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the table in docs/commands.md")

const (
	docPath   = "../../docs/commands.md"
	docMarker = "<!-- Written by: go test ./internal/command -run Doc -update -->\n"
)

var support = []struct {
	how   string
	match func(*Spec) bool
}{
	{"[Blocks](#blocking-commands) on a connection of its own", func(s *Spec) bool { return s.timeout != nil }},
	{"Sent to the node of its keys, which are [gathered](#keys-on-different-nodes) if apart", kind(Keyed)},
	{"[Split](#split-commands) between the nodes", kind(SplitGet, SplitSet, SplitCount)},
	{"[Transaction](#transactions)", kind(Transaction)},
	{"[Script](#scripts-and-functions)", kind(Script)},
	{"[Pub/sub](#pubsub)", kind(Subscribe, Publish)},
	{"Run over the [whole pool](#the-whole-pool)", kind(WholePool)},
	{"Answered [by the proxy](#connections)", kind(Local)},
	{"Answered by any node", kind(AnyNode)},
	{"Refused, with the connection kept", kind(Unsupported)},
}

func kind(kinds ...Kind) func(*Spec) bool {
	return func(s *Spec) bool { return slices.Contains(kinds, s.Kind) }
}

func TestDocMatchesTheTable(t *testing.T) {
	var left []*Spec
	for _, row := range table {
		if s := specNamed(row.name); s.subcommands == nil {
			left = append(left, s)
		}
	}
	want := "\n| How | Commands |\n|---|---|\n"
	for _, row := range support {
		var names []string
		for _, s := range left {
			if row.match(s) {
				names = append(names, "`"+strings.ToUpper(strings.ReplaceAll(s.Name, "|", " "))+"`")
			}
		}
		slices.Sort(names)
		want += fmt.Sprintf("| %s | %s |\n", row.how, strings.Join(names, ", "))
		left = slices.DeleteFunc(left, row.match)
	}
	doc, err := os.ReadFile(docPath)
	prose, got, marked := strings.Cut(string(doc), docMarker)
	switch {
	case err != nil || !marked || len(left) > 0:
		t.Fatalf("%v; marked: %v; %d commands fit no row", err, marked, len(left))
	case *update:
		if err := os.WriteFile(docPath, []byte(prose+docMarker+want), 0o644); err != nil {
			t.Fatal(err)
		}
	case got != want:
		t.Errorf("the table is out of date: %s", docMarker)
	}
}
