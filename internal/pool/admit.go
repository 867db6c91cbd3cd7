package pool

import (
	"errors"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// sealReading is what a node's seal last said of this proxy's directory.
type sealReading struct {
	verdict seal.Verdict
	refusal error // why the node must not be used
}

// readSeal compares a node's seal with the view, and has the pool vetted again if it speaks against that.
func (p *Pool) readSeal(v *View, k *Link, c *node.Conn) (sealReading, error) {
	n := v.named[k.name]
	if !v.built || n == nil || n.Link != k { // a rebuild seals every node, and kills the connections that it should not find
		return sealReading{}, nil
	}
	s, err := seal.Read(c)
	if err != nil {
		return sealReading{}, err
	}
	var r sealReading
	r.verdict, r.refusal = v.expected(p).Judge(s, n.Node, c.RunID)
	if position := s.Position(v.Generation); position > v.Seq && p.sync() == nil && position > p.View().Seq {
		r.refusal = store.ErrStale
	}
	if r.refusal != nil || r.verdict == seal.Restored {
		p.suspicion.raise()
	}
	k.seal.Store(&r)
	return r, nil
}

// errRedial has the commands for a node wait for its next connection, instead of failing.
var errRedial = store.ErrStale

// admit fails unless clients' commands may go over a connection that is named and registered.
func (p *Pool) admit(l *Layout, k *Link, c *node.Conn) error {
	if p.stateless() {
		return admitOnRing(c)
	}
	v := p.View()
	if v.Generation != l.Generation {
		return errRedial
	}
	r, err := p.readSeal(v, k, c)
	switch {
	case node.IsClosed(err): // it was fenced while it registered, and the next one will not be
		return errRedial
	case err != nil:
		return err
	case r.refusal != nil && p.sync() == nil && p.View().Generation != l.Generation:
		return errRedial
	case r.refusal != nil:
		return r.refusal
	case r.verdict.Vouches() || r.verdict == seal.Missing && p.doubt(l.Generation) == nil:
		return nil
	}
	if err := p.vet(); errors.Is(err, store.ErrRebuilding) {
		return errRedial
	} else if err != nil {
		return err
	}
	return nil
}

// admitOnRing keeps a ring off the nodes of a pool that places keys by load, while that is running.
// If it is not, the ring goes ahead, and leaves word that the pool's directory is out of date.
func admitOnRing(c *node.Conn) error {
	s, err := seal.Read(c)
	if s.Owner == nil && node.IsReply(err) { // a ring needs no functions
		return nil
	}
	if s.Owner == nil {
		return err
	}
	if topology, err := seal.ReadTopology(c); err != nil || topology.Ring() != "" {
		return err
	}
	if err := s.Owner.RefuseInUse(c); err != nil {
		return err
	}
	if err := seal.Disown(c, *s.Owner); !node.IsReply(err) {
		return err
	}
	return nil
}
