package link

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
)

// health is what the latest dial or check found. It is replaced whole, so that readers need no lock.
type health struct {
	err            error
	since          time.Time // of the first failure
	runID, version string
	policy         string
	deposed        func() bool // whether the server that last answered has lost its place as master
}

// Err says why the node is down, or is nil.
func (k *Link) Err() error { return k.health.Load().err }

// DownFor reports whether the node has been down for at least d.
func (k *Link) DownFor(d time.Duration) bool {
	h := k.health.Load()
	return h.err != nil && time.Since(h.since) >= d
}

// LastRunID is that of the server last found at the address, or empty while it is down.
func (k *Link) LastRunID() string { return k.health.Load().runID }

// RunID is LastRunID, except after a failover. It is then no server's until
// the new master answers, so that connections to the old one close.
func (k *Link) RunID() string {
	h := k.health.Load()
	if h.deposed() {
		return "deposed"
	}
	return h.runID
}

// Version is the node's redis_version, once known.
func (k *Link) Version() string { return k.health.Load().version }

// Policy is the node's maxmemory_policy when it was last dialled.
func (k *Link) Policy() string { return k.health.Load().policy }

// Answered counts the node as up, since it has answered on c.
func (k *Link) Answered(c *node.Conn) {
	if !c.Deposed() {
		k.setHealth(health{runID: c.RunID, version: c.Version, policy: c.Policy, deposed: c.Deposed})
	}
}

func (k *Link) setHealth(h health) {
	k.mu.Lock()
	old := k.health.Load()
	if h.err != nil {
		h.deposed = old.deposed
	}
	switch {
	case h.err != nil && old.err != nil:
		h.since = old.since
	case h.err != nil:
		h.since = time.Now()
		k.o.Log.Error("node is down", "node", k.o.Name, "addr", k.o.Addr, "cause", h.err)
	case old.err != nil:
		k.o.Log.Info("node is up", "node", k.o.Name, "addr", k.o.Addr)
	}
	if h.err == nil && old.deposed() {
		k.o.Log.Warn("node has failed over", "node", k.o.Name, "addr", k.o.Addr)
	}
	k.health.Store(&h)
	k.mu.Unlock()
	if h.runID != old.runID {
		k.o.OnChange()
	}
}
