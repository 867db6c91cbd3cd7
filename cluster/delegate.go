package cluster

import (
	"slices"

	"github.com/hashicorp/memberlist"
)

// delegate takes memberlist's callbacks, and keeps them out of Cluster's API.
type delegate struct{ c *Cluster }

func (d delegate) NotifyJoin(n *memberlist.Node) {
	c := d.c
	if n.Name == c.name {
		return
	}
	c.mu.Lock()
	room := len(c.peers) < maxPeers
	if room {
		c.peers[n.Name] = &peer{
			// A copy, because memberlist goes on changing n.
			node:      memberlist.Node{Name: n.Name, Addr: slices.Clone(n.Addr), Port: n.Port, PMax: n.PMax},
			inbox:     make(map[poolID]letter),
			streaming: make(map[poolID]bool),
		}
	}
	c.mu.Unlock()
	if room {
		c.log.Info("member joined", "member", n.Name, "addr", n.Address())
	} else {
		c.log.Warn("member ignored: too many", "member", n.Name, "limit", maxPeers+1)
	}
}

func (d delegate) NotifyLeave(n *memberlist.Node) {
	c := d.c
	if n.Name == c.name {
		return
	}
	c.mu.Lock()
	delete(c.peers, n.Name)
	c.mu.Unlock()
	c.log.Info("member left", "member", n.Name, "addr", n.Address())
}

func (d delegate) NotifyMsg(msg []byte) { d.c.receive(msg) }

// States go straight to each member, so memberlist's own channels carry nothing.

func (delegate) NotifyUpdate(*memberlist.Node)   {}
func (delegate) NodeMeta(int) []byte             { return nil }
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
