package protocol

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// Conns are a session's connections, the only ones that may change keys. They carry
// the lease's token in their name, so that the next mover can kill them, and are never redialled.
type Conns struct {
	env   *env.Env
	lease *Lease
	open  map[string]*node.Conn // by address
	idle  map[string]*node.Conn // by address; left by earlier sessions
}

// Get returns the connection to a node, and opens it if need be.
func (cs *Conns) Get(n store.Node) (_ *node.Conn, err error) {
	if c := cs.Opened(n); c != nil {
		return c, nil
	}
	name := cs.name()
	c := cs.idle[n.Addr]
	delete(cs.idle, n.Addr)
	if c != nil && (c.RunID != n.RunID || c.Rename(name) != nil) { // its host name may have passed to another server
		c.Close()
		c = nil
	}
	if c == nil {
		if c, err = cs.env.DialAs(cs.env.Lifetime, n, name); err != nil {
			return nil, err
		}
	}
	if err := cs.admit(n, c, name); err != nil {
		c.Close()
		return nil, err
	}
	cs.open[n.Addr] = c
	return c, nil
}

func (cs *Conns) name() node.Name {
	return node.Name{Role: node.Mover, Generation: cs.env.Store.Generation(), Owner: strconv.FormatUint(cs.lease.granted.Token, 10)}
}

// detach takes a connection with no command in flight out of the session, so that the next mover leaves it alone.
func (cs *Conns) detach(n store.Node) error {
	c := cs.Opened(n)
	delete(cs.open, n.Addr)
	return env.NodeError(n, c.Rename(cs.env.ControlName()))
}

// attach undoes detach, under a later lease.
func (cs *Conns) attach(n store.Node, c *node.Conn) error {
	if err := c.Rename(cs.name()); err != nil {
		return env.NodeError(n, err)
	}
	if err := cs.admit(n, c, cs.name()); err != nil {
		return err
	}
	cs.open[n.Addr] = c
	return nil
}

// Use runs f on the connection to a node, and names the node in f's error.
func (cs *Conns) Use(n store.Node, f func(*node.Conn) error) error {
	c, err := cs.Get(n)
	if err != nil {
		return err
	}
	return env.NodeError(n, f(c))
}

// Opened returns the connection to a node if there is one already, or else nil.
func (cs *Conns) Opened(n store.Node) *node.Conn { return cs.open[n.Addr] }

// GetSame is Get for the very server that another connection has examined.
func (cs *Conns) GetSame(n store.Node, examined *node.Conn) (*node.Conn, error) {
	c, err := cs.Get(n)
	if err == nil && c.RunID != examined.RunID {
		err = errors.New("it restarted during the check")
	}
	return c, err
}

func (cs *Conns) requireClean(n store.Node) error {
	return cs.Use(n, func(c *node.Conn) error { return env.RequireClean(n, c) })
}

// admit takes a connection that has its name already, proves the lease, and then fences earlier movers.
// In that order a later mover is sure to see this connection, or this mover to see the later lease.
func (cs *Conns) admit(n store.Node, c *node.Conn, name node.Name) error {
	if err := cs.lease.renew(); err != nil {
		return err
	}
	// With one server under two names, deleting the "old copy" of a moved key would delete the key.
	for _, other := range cs.lease.Nodes().Live() {
		open := cs.Opened(other)
		if other.Name != n.Name && (other.Addr == n.Addr || other.RunID == c.RunID || open != nil && open.RunID == c.RunID) {
			return fmt.Errorf("nodes %s and %s are the same Redis server; give each its own", other.Name, n.Name)
		}
	}
	if err := checkOwner(cs.env, cs.lease, n, c); err != nil {
		return env.NodeError(n, err)
	}
	return env.NodeError(n, c.Fence(func(other node.Name) bool { return other.Role == node.Mover && other != name }))
}

func (cs *Conns) closeIdle() {
	for _, c := range cs.idle {
		c.Close()
	}
	clear(cs.idle)
}

// release keeps connections only after success: a failed session may have commands still to run on them.
func (cs *Conns) release(succeeded bool) {
	for addr, c := range cs.open {
		if succeeded && c.Rename(cs.env.ControlName()) == nil {
			cs.idle[addr] = c
		} else {
			c.Close()
		}
	}
	clear(cs.open)
}
