package hold

import (
	"errors"
	"fmt"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestAnErrorReachesTheClientWithTheRightCode(t *testing.T) {
	for err, want := range map[error]string{
		fmt.Errorf("node n0: %w", node.Error("NOSCRIPT no")): "NOSCRIPT no",
		store.ErrStale:         "LOADING " + store.ErrRebuilding.Error(),
		errors.New("it broke"): "ERR it broke",
	} {
		if got := Message(err); got != want {
			t.Errorf("%v: got %q, want %q", err, got, want)
		}
	}
}
