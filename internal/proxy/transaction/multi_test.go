package transaction

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/script"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

func queue(m *multi, line string, filter script.Filter) *hold.Reason {
	var cmd client.Command
	cmd.Rewrite(bytes.Fields([]byte(line)))
	cmd.Spec = command.Lookup(cmd.Args)
	_, h := m.add(&cmd, filter)
	clear(cmd.Args[len(cmd.Args)-1]) // the client's buffer is used again
	return h
}

func TestLocalCommandsKeepTheirPlacesAndRunOnlyIfTheRestDid(t *testing.T) {
	m := newMulti()
	queue(m, "RENAME a b", nil)
	queue(m, "CLIENT GETNAME", nil)
	queue(m, "FUNCTION LIST", func([]byte) []byte { return []byte("+filtered\r\n") })

	var want []byte
	for _, line := range []string{"MULTI", "RENAME a b", "PING", "FUNCTION LIST"} {
		want = resp.AppendCommand(want, strings.Fields(line)...)
	}
	if keys := bytes.Join(m.keys, []byte(" ")); !bytes.Equal(m.frames, want) || string(keys) != "a b" {
		t.Errorf("it would send %q, for the keys %q", m.frames, keys)
	}
	answer := func(q queued) []byte { return []byte("+" + q.name + " " + string(q.args[0]) + "\r\n") }
	for reply, want := range map[string]string{
		"*3\r\n+OK\r\n+PONG\r\n*0\r\n":      "*3\r\n+OK\r\n+client GETNAME\r\n+filtered\r\n",
		"*3\r\n+OK\r\n+PONG\r\n-ERR no\r\n": "*3\r\n+OK\r\n+client GETNAME\r\n-ERR no\r\n",
		"*-1\r\n":                           "*-1\r\n",
		"-EXECABORT\r\n":                    "-EXECABORT\r\n",
	} {
		if got := m.complete([]byte(reply), answer); string(got) != want {
			t.Errorf("%q became %q, want %q", reply, got, want)
		}
	}
}

func TestWhatCannotRunOnOneNodeIsNotQueued(t *testing.T) {
	for _, line := range []string{"KEYS *", "SUBSCRIBE a", "HELLO 3", "CLIENT LIST", "SHUTDOWN", "CONFIG SET save 1"} {
		m := newMulti()
		if h := queue(m, line, nil); h == nil || h.Kind != hold.Refused || m.count != 0 || m.kept != 0 {
			t.Errorf("%s: %+v, with %d queued", line, h, m.count)
		}
	}
}
