package blocking

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

func TestACommandThatIsSentAgainLosesNeitherTimeNorEntries(t *testing.T) {
	w := waiter{lastIDs: map[string]string{"a": "5-1"}}
	for first, again := range map[string]string{
		"BLPOP k 5":                          "BLPOP k 3.500",
		"BLPOP k 1":                          "BLPOP k 0.002",
		"BLPOP k 0":                          "BLPOP k 0",
		"BLMPOP 2.5 1 k LEFT":                "BLMPOP 1.000 1 k LEFT",
		"XREAD BLOCK 2000 STREAMS a b $ 7-0": "XREAD BLOCK 500 STREAMS a b 5-1 7-0",
		"XREAD BLOCK 100 STREAMS b 7-0":      "XREAD BLOCK 2 STREAMS b 7-0",
	} {
		var cmd client.Command
		cmd.Rewrite(bytes.Fields([]byte(first)))
		cmd.Spec = command.Lookup(cmd.Args)
		shorten(&cmd, 1500*time.Millisecond)
		if cmd.Spec.Name == "xread" {
			w.fixLastIDs(&cmd, cmd.Keys())
		}
		if !bytes.Equal(cmd.Frame, resp.AppendCommand(nil, strings.Fields(again)...)) {
			t.Errorf("%s became %q, want %s", first, cmd.Frame, again)
		}
	}
}
