package pool

import (
	"errors"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool/link"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// errRedial has the commands for a node wait for its next connection, instead of failing.
var errRedial = fmt.Errorf("the connection is of no use now: %w", store.ErrStale)

// Connect opens a connection for clients' commands. It is named before anything is read. So whoever fences this proxy, or takes
// the node over for another directory, either finds the connection, or has left word where the proxy is about to look.
//
// The caller must route by a View taken after Connect returns. After store.ErrStale it should just dial again.
func (p *Pool) Connect(v *View, k *link.Link) (link.Socket, error) {
	l, generation := v.Layout, v.ConnGeneration()
	c, err := k.Dial(node.Data, generation)
	if err != nil {
		k.Suspect()
		return link.Socket{}, err
	}
	if p.IsRing() {
		err = admitOnRing(c)
	} else {
		err = p.admit(l, k, c)
	}
	if err != nil {
		c.Close()
		return link.Socket{}, err
	}
	return link.Detach(c)
}

// admit fails unless clients' commands may go over a named connection. A proxy that the seals do not
// show to be unfenced registers and catches up with the log, so that it sees any marks before its first command.
func (p *Pool) admit(l *Layout, k *link.Link, c *node.Conn) error {
	proof, possible := p.standing(l, k)
	if possible && proof.shownQuickly(p.ctx, c) {
		return nil
	}
	if p.Offline(p.View()) {
		return p.admitOffline(proof, possible, c)
	}
	err := p.tracker.trouble() // a directory that hangs would hold the connection up
	if err == nil || !possible {
		err = p.register(l.Store)
	}
	if err == nil {
		return p.vetter.admit(l, k, c)
	}
	if possible && !errors.Is(err, store.ErrStale) && proof.shownByOthers(p.ctx, c) {
		return nil
	}
	return err
}

// admitOffline is admit for a table that the directory cannot bring up to date. If it is behind, the seals will.
func (p *Pool) admitOffline(proof standing, possible bool, c *node.Conn) error {
	if possible && proof.shownByOthers(p.ctx, c) {
		return nil
	}
	p.tracker.outdated.Store(true)
	if trouble := p.tracker.trouble(); trouble != nil && p.tracker.sealsFailed.Load() {
		return trouble
	}
	return errRedial
}

// ConnName returns the name that a connection for clients' commands should have under a view.
func (p *Pool) ConnName(v *View) string {
	return p.dialer.Format(node.Name{Role: node.Data, Generation: v.ConnGeneration(), Owner: p.name})
}

func (p *Pool) register(s *store.Store) error {
	if s == nil {
		return errRedial
	}
	ctx, cancel := p.DirectoryTimeout()
	defer cancel()
	if err := s.Register(ctx, p.name); err != nil {
		return DirectoryError(err)
	}
	defer p.barriers.due.Raise()
	return p.Sync()
}

// Inherit takes over the connections that another pool has abandoned on the same servers.
func (p *Pool) Inherit(old *Pool) {
	for _, was := range old.View().Nodes {
		for _, s := range was.Link.Abandoned() {
			for _, n := range p.View().Nodes {
				if n.Addr == was.Addr {
					n.Link.Abandon(s)
				}
			}
		}
	}
}

// sealReading is what a node's seal last said of this proxy's directory.
type sealReading struct {
	verdict seal.Verdict
	refusal error // why the node must not be used
}

// readSeal compares a node's seal with the view, and has the pool vetted again if it speaks against that.
func (r *vetter) readSeal(v *View, k *link.Link, c *node.Conn) (sealReading, error) {
	n := v.named[k.Name()]
	if n == nil || n.Link != k || v.missing(n) && !v.Detached() { // a rebuild seals every node, and kills the connections that it should not find
		return sealReading{}, nil
	}
	s, err := seal.Read(c)
	if err != nil {
		return sealReading{}, err
	}
	if v.Detached() { // a node can leave, or change its address, with no barrier on the others
		if v.hearDetached(r.Config.Name, n, s, c.RunID) == behind {
			r.tracker.outdated.Store(true)
		}
		return sealReading{}, nil
	}
	var reading sealReading
	reading.verdict, reading.refusal = r.judge(v, n, s, c.RunID)
	if position := s.Position(v.Generation); position > v.Seq && r.tracker.sync() == nil && position > r.views.current().Seq {
		reading.refusal = store.ErrStale
	}
	if reading.refusal != nil || reading.verdict == seal.Restored {
		r.suspicion.Raise()
	}
	n.seal.Store(&reading)
	return reading, nil
}

// checkSeal is readSeal for a link's regular check. A node that answers is not down, even if its seal cannot be read.
func (r *vetter) checkSeal(k *link.Link, c *node.Conn) error {
	if _, err := r.readSeal(r.views.current(), k, c); !node.IsReply(err) && !errors.Is(err, seal.ErrNewer) {
		return err
	}
	return nil
}

// admit fails unless clients' commands may go over a connection that is named and registered.
func (r *vetter) admit(l *Layout, k *link.Link, c *node.Conn) error {
	v := r.views.current()
	if n := v.named[k.Name()]; v.Generation != l.Generation || v.Detached() || v.Filling && n != nil && v.missing(n) {
		return errRedial
	}
	reading, err := r.readSeal(v, k, c)
	switch {
	case node.IsClosed(err): // it was fenced while it registered, and the next one will not be
		return errRedial
	case err != nil:
		return err
	case reading.refusal != nil && r.tracker.sync() == nil && r.views.current().Generation != l.Generation:
		return errRedial
	case reading.refusal != nil:
		return reading.refusal
	case reading.verdict.Vouches() || reading.verdict == seal.Missing && r.doubt(v) == nil:
		return nil
	}
	err = r.vet()
	if errors.Is(err, store.ErrRebuilding) {
		return errRedial
	}
	return err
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
