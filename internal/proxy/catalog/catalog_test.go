package catalog

import (
	"bytes"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/command"
)

func TestLearntCommandsAreForgottenWhenTheServersChange(t *testing.T) {
	k, args := New(nil, nil, nil), bytes.Fields([]byte("JSON.GET k"))
	k.adopt(revision{servers: 1})
	k.learnt["JSON.GET"] = &command.Spec{Name: "json.get"}
	k.adopt(revision{servers: 1})
	if k.Lookup(args) == nil {
		t.Fatal("forgotten with the same servers")
	}
	k.adopt(revision{servers: 2})
	if k.Lookup(args) != nil || k.Lookup(bytes.Fields([]byte("GET k"))) == nil {
		t.Error("a restarted node may have lost the module, and still has the table's commands")
	}
}
