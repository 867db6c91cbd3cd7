package protocol

import (
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// strangerGrace is how long a proxy that is not registered has to become so, and to acknowledge.
const strangerGrace = 400 * time.Millisecond

// fenceStrangers ends the wait of a barrier in a grouped pool. Its proxies serve without the directory, and through its loss, so
// the registry may not have them all. The nodes' lists of clients do: a proxy that names a connection after they are read finds
// the position in the seal. So this returns once each proxy that is connected to the nodes has acknowledged, or been fenced.
func (b *Barrier) fenceStrangers(position uint64, ids []uint32) error {
	if b.lease.Table() == nil || b.env.Omit == env.OmitStrangers {
		return nil
	}
	for start := time.Now(); ; {
		strangers, err := b.strangers(position, ids)
		if err != nil || len(strangers) == 0 {
			return err
		}
		if time.Since(start) > min(b.env.Patience, strangerGrace) {
			return b.fence(strangers, ids)
		}
		if err := env.Backoff(b.lease.Ctx, start); err != nil {
			return err
		}
	}
}

// strangers returns the proxies that have connections to some nodes, and have not acknowledged a position.
func (b *Barrier) strangers(position uint64, ids []uint32) (strangers []store.Proxy, err error) {
	connected := map[string]bool{}
	for _, id := range ids {
		n, live := b.lease.Nodes().ByID(id)
		if !live {
			continue
		}
		err := b.seals.conns.Use(n, func(c *node.Conn) error {
			peers, err := c.Peers()
			for _, p := range peers {
				if p.Role == node.Data && p.Pool == b.env.Identity.Pool && p.DB == b.env.Identity.DB {
					connected[p.Owner] = true
				}
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	registered, err := b.env.Store.Proxies(b.lease.Ctx)
	for name := range connected {
		if !slices.ContainsFunc(registered, func(p store.Proxy) bool { return p.Name == name && p.Acked >= position }) {
			strangers = append(strangers, store.Proxy{Name: name})
		}
	}
	return strangers, err
}
