package mover

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/mover/rehome"
	"github.com/ideaproxy/ideaproxy/store"
)

// RehomeRequest names a node that takes no new keys, and the units to free from it.
type RehomeRequest = rehome.Request

// Rehome drops the entries of those units that have no key on the node, and returns the units that do.
func (m *Mover) Rehome(ctx context.Context, r RehomeRequest) ([]store.Unit, error) {
	return rehome.Run(ctx, m.manager, r)
}
