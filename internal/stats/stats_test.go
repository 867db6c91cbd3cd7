package stats

import (
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
)

func TestASnapshotAddsUpLoopsThatSawDifferentCommands(t *testing.T) {
	spec := func(name string) *command.Spec { return command.Lookup([][]byte{[]byte(name)}) }
	one, other := NewCounters(), NewCounters()
	one.Answered(spec("set"), time.Millisecond, []byte("-OOM\r\n"))
	one.Answered(spec("get"), time.Millisecond, []byte("+a\r\n"))
	other.Answered(spec("set"), time.Millisecond, []byte("+OK\r\n"))
	other.Answered(nil, time.Millisecond, []byte("-ERR\r\n"))
	one.Node("n0").Requests = 2
	other.Node("n0").Requests = 3
	other.Node("retired").Requests = 9

	s := Snapshot{Nodes: []Node{{Name: "n0"}}}
	s.Add(one)
	s.Add(other)
	if s.Requests != 4 || s.Errors != 2 || len(s.Nodes) != 1 || s.Nodes[0].Requests != 5 || len(s.Commands) != 3 {
		t.Fatalf("%+v", s)
	}
	for i, want := range []struct {
		name          string
		count, errors int64
	}{{"other", 1, 1}, {"get", 1, 0}, {"set", 2, 1}} {
		if got := s.Commands[i]; got.Name != want.name || got.Latency.Count() != want.count || got.Errors != want.errors {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}
