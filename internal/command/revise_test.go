package command

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func connect(t *testing.T) *node.Conn {
	conn, err := node.Dialer{Timeout: time.Minute}.Dial(t.Context(), newServer(t).client.Options().Addr, node.Name{})
	redistest.Must(t, err)
	return conn
}

func ask(t *testing.T, conn *node.Conn, args ...string) resp.Value {
	reply, err := conn.Do(args...)
	redistest.Must(t, err)
	return reply
}

func TestTheRevisedTableTakesWhatTheServerDoes(t *testing.T) {
	conn := connect(t)
	all := ask(t, conn, "COMMAND")
	revisions := Revise([]resp.Value{all})
	if strings.HasPrefix(conn.Version, "7.0.") && revisions != nil {
		t.Error("Redis 7.0 revises the table")
	}
	for _, top := range all.Elems {
		for _, info := range append([]resp.Value{top}, top.Elems[9].Elems...) {
			name, arity := string(info.Elems[0].Text), int(info.Elems[1].Int)
			args := request(strings.ReplaceAll(name, "|", " "))
			s := revisions.Lookup(args)
			if s == nil {
				s = Describe(top).Select(args)
			}
			hasKeys := len(info.Elems[8].Elems) > 0
			switch {
			case s.Name != name && (hasKeys || s.subcommands != nil && s.Kind != Local):
				t.Errorf("%s is taken for %s", name, s.Name)
			case s.Name == name && s.Arity != arity:
				t.Errorf("%s: arity %d, the server's is %d", name, s.Arity, arity)
			case s.ID == 0 && hasKeys && s.Kind != Keyed && !contains(info.Elems[2], "blocking"):
				t.Errorf("%s has keys, and is not routed by them", name)
			}
		}
	}
}

// The entries of a future server are made by renaming those of this one.
func TestNewOptionsAndSubcommandsThatNameKeys(t *testing.T) {
	conn := connect(t)
	entry := func(like, name string) resp.Value {
		info := ask(t, conn, "COMMAND", "INFO", like).Elems[0]
		info.Elems[0].Text = []byte(name)
		return info
	}
	object := entry("object", "object")
	object.Elems[9].Elems = append(object.Elems[9].Elems, entry("object|freq", "object|size"), entry("object|help", "object|reset"))
	future := resp.Value{Elems: []resp.Value{entry("georadius", "geosearch"), entry("mget", "strlen"), object}}
	revisions := Revise([]resp.Value{future, ask(t, conn, "COMMAND")})
	for line, want := range map[string]string{
		"GEOSEARCH a FROMMEMBER m BYRADIUS 1 km STORE b": "[a b]",
		"STRLEN a b":    "[a a b]",
		"OBJECT SIZE a": "[a]",
		"OBJECT FREQ a": "[a]",
	} {
		args := request(line)
		if got := fmt.Sprintf("%s", revisions.Lookup(args).AppendKeys(nil, args)); got != want {
			t.Errorf("keys of %q = %s, want %s", line, got, want)
		}
	}
	if !revisions.Lookup(request("GEOSEARCH")).Creates || revisions.Lookup(request("OBJECT RESET")).Kind != Unsupported {
		t.Error("a stored key would not be claimed, or a subcommand without keys would go to one node")
	}
	if Lookup(request("STRLEN")).Arity != 2 {
		t.Error("the table itself was changed")
	}
}
