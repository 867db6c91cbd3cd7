package wholepool

import (
	"bytes"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

func TestWrongArgumentsAreRefusedBeforeAnyNodeIsAsked(t *testing.T) {
	for line, want := range map[string]string{
		"SCAN 0 MATCH a* COUNT 5 TYPE set": "",
		"SCAN -1":                          "ERR invalid cursor",
		"SCAN 0 COUNT":                     "ERR syntax error",
		"SCAN 0 COUNT 0":                   "ERR syntax error",
		"SCAN 0 COUNT +5":                  "ERR value is not an integer or out of range",
		"FLUSHALL async":                   "",
		"FLUSHALL now":                     "ERR syntax error",
		"WAIT 1 0":                         "",
		"WAIT 1 -1":                        "ERR timeout is negative",
	} {
		args := bytes.Fields([]byte(line))
		got := ""
		if _, h := jobOf(&client.Command{Command: resp.Command{Args: args}, Spec: command.Lookup(args)}, resp.RESP2, nil); h != nil {
			got = h.Error
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}
