package explorer

import (
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

// kind is a kind of pool, as IDEAPROXY_POOL names it.
type kind string

const (
	perKey  kind = "per-key"
	grouped kind = "grouped"
)

func chosenKind() kind {
	if proxytest.Grouped() {
		return grouped
	}
	return perKey
}

func (k kind) unitBits() int {
	if k == grouped {
		return 16
	}
	return 64
}

// weight leaves n0, which is drained and ejected, one batch of groups for each other node. More would repeat the same round trips.
func (k kind) weight(node string) int {
	if k == grouped && node != "n0" {
		return 32
	}
	return 1
}

// operations returns those that a pool of this kind has.
func (k kind) operations() []operation {
	return slices.DeleteFunc(slices.Clone(operations), func(op operation) bool { return op.only != "" && op.only != k })
}
