package rebuild

import (
	"errors"
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestARebuildWaitsForNodesThatItCannotBeLedTo(t *testing.T) {
	one := store.Topology{{Name: "a", State: store.Active, Revision: 2}}
	two := append(slices.Clone(one), store.Node{Name: "b", State: store.Active})
	for name, tc := range map[string]struct {
		stored  storedTopology
		refused bool
	}{
		"nothing stored":               {storedTopology{outdated: -1}, false},
		"more nodes, to be followed":   {storedTopology{nodes: two, trusted: true, outdated: -1}, false},
		"more nodes, on a copy":        {storedTopology{nodes: two, outdated: -1}, true},
		"a change missed since ours":   {storedTopology{outdated: 2}, true},
		"a missed change that we know": {storedTopology{outdated: 1}, false},
	} {
		if err := tc.stored.checkComplete(one, 0); errors.Is(err, seal.ErrNotOurs) != tc.refused {
			t.Errorf("%s: %v", name, err)
		}
	}
}
