package script

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

func TestTheSealsAreLeftOutOfTheListOfLibraries(t *testing.T) {
	own := resp.AppendCommand(nil, "library_name", "mine")
	list := resp.AppendCommand(resp.AppendArray(nil, 2), "library_name", node.SealPrefix+"0_owner")
	if got := Filter(listWithoutSeals).Apply(append(list, own...)); string(got) != "*1\r\n"+string(own) {
		t.Errorf("got %q", got)
	}
	if got := Filter(listWithoutSeals).Apply([]byte("-BUSY\r\n")); string(got) != "-BUSY\r\n" {
		t.Errorf("an error became %q", got)
	}
}
