package cluster

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/memberlist"
)

// maxDatagram leaves room for memberlist's framing and encryption within its
// 1,400-byte packets. A longer message goes over TCP, whole.
const maxDatagram = 1300

// A peer is another live member.
type peer struct {
	node      memberlist.Node
	inbox     map[poolID]received
	streaming map[poolID]bool // a state is on its way over TCP
}

// received is the newest state that a peer has sent for one pool.
type received struct {
	version uint64
	state   []byte // nil once read
}

// Publish sends this member's state of a pool to every other member, without
// waiting for them. A member still receiving the previous state misses this
// one. A state has up to 1 MiB, and a Cluster carries up to 1,024 pools.
func (c *Cluster) Publish(pool string, state []byte) error {
	if len(state) > maxState {
		return fmt.Errorf("cluster: state has %d bytes, want at most %d", len(state), maxState)
	}
	msg, to, err := c.dispatch(idOf(pool), state)
	for i := range to {
		c.logSendError(&to[i], c.list.SendBestEffort(&to[i], msg))
	}
	return err
}

// dispatch versions a state. It starts the streams for a long message, and
// returns a short one with the members to send it to.
func (c *Cluster) dispatch(pool poolID, state []byte) (msg []byte, to []memberlist.Node, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.done:
		return nil, nil, errors.New("cluster: closed")
	default:
	}
	if c.versions[pool] == 0 && len(c.versions) == maxPools {
		return nil, nil, fmt.Errorf("cluster: more than %d pools", maxPools)
	}
	c.versions[pool]++
	msg = message{sender: c.name, pool: pool, version: c.versions[pool], state: state}.encode()
	for _, p := range c.peers {
		if len(msg) <= maxDatagram {
			to = append(to, p.node)
		} else if !p.streaming[pool] {
			p.streaming[pool] = true
			c.workers.Go(func() { c.stream(p, pool, msg) })
		}
	}
	return msg, to, nil
}

func (c *Cluster) stream(p *peer, pool poolID, msg []byte) {
	c.logSendError(&p.node, c.list.SendReliable(&p.node, msg))
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(p.streaming, pool)
}

func (c *Cluster) logSendError(to *memberlist.Node, err error) {
	if err != nil {
		c.log.Debug("state not sent", "member", to.Name, "err", err)
	}
}

// Heard returns the states of a pool that have arrived since the last call:
// the newest from each other member, in no particular order. A member hears
// only of pools for which it has published.
func (c *Cluster) Heard(pool string) [][]byte {
	id := idOf(pool)
	c.mu.Lock()
	defer c.mu.Unlock()
	var states [][]byte
	for _, p := range c.peers {
		if l := p.inbox[id]; l.state != nil {
			states = append(states, l.state)
			p.inbox[id] = received{version: l.version}
		}
	}
	return states
}

func (c *Cluster) receive(raw []byte) {
	m, err := decode(raw)
	if err != nil {
		c.log.Debug("message dropped", "err", err)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.peers[m.sender]; p != nil && c.versions[m.pool] > 0 && m.version > p.inbox[m.pool].version {
		p.inbox[m.pool] = received{version: m.version, state: slices.Clone(m.state)}
	}
}
