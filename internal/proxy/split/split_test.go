package split

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

func TestEachPartHasItsOwnKeysAndTheRepliesAreMerged(t *testing.T) {
	for _, c := range []struct {
		command        string
		order          []int16
		parts, replies []string
		want           string
	}{
		{"MGET a b c d", []int16{0, 1, absent, 0}, []string{"mget a d", "mget b"}, []string{"*2\r\n+A\r\n+D\r\n", "*1\r\n+B\r\n"}, "*4\r\n+A\r\n+B\r\n_\r\n+D\r\n"},
		{"MGET a b", []int16{absent, absent}, nil, nil, "*2\r\n_\r\n_\r\n"},
		{"MSET a 1 b 2 c 3", []int16{0, 1, 0}, []string{"mset a 1 c 3", "mset b 2"}, []string{"+OK\r\n", "+OK\r\n"}, "+OK\r\n"},
		{"MSET a 1 b 2", []int16{0, 1}, []string{"mset a 1", "mset b 2"}, []string{"+OK\r\n", "-OOM full\r\n"}, "-OOM full\r\n"},
		{"DEL a b c d", []int16{0, absent, 1, 1}, []string{"del a", "del c d"}, []string{":1\r\n", ":2\r\n"}, ":3\r\n"},
	} {
		args := bytes.Fields([]byte(c.command))
		cmd := &client.Command{Command: resp.Command{Args: args}, Spec: command.Lookup(args)}
		f := New(nil, &buffer.Allocator{}, nil)
		f.order = c.order
		for i := range c.parts {
			others := slices.DeleteFunc(slices.Clone(c.order), func(at int16) bool { return int(at) == i })
			f.parts = append(f.parts, part{keys: len(c.order) - len(others)})
		}
		f.encode(cmd)
		var replies [][]byte
		for i, want := range c.parts {
			if got := f.parts[i].frame.Bytes(); !bytes.Equal(got, resp.AppendCommand(nil, strings.Fields(want)...)) {
				t.Errorf("%s: part %d is %q, want %s", c.command, i, got, want)
			}
			replies = append(replies, []byte(c.replies[i]))
		}
		var merged buffer.Buffer
		f.newMerger(cmd.Spec.Kind, resp.RESP3).Merge(&merged, replies)
		if got := string(merged.Bytes()); got != c.want {
			t.Errorf("%s: got %q, want %q", c.command, got, c.want)
		}
	}
}
