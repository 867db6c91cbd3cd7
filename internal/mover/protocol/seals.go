package protocol

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// checkOwner fails if the server on a new connection is not this mover's to change.
func checkOwner(e *env.Env, lease *Lease, n store.Node, c *node.Conn) error {
	if record, _ := lease.Nodes().Named(n.Name); !lease.Missing(record) && record.Live() && record.Addr == n.Addr {
		found, verdict, err := e.JudgeSeal(c, record, lease.Nodes())
		if verdict == seal.Restored {
			return found.Owner.RefuseInUse(c)
		}
		return err
	}
	// The server is about to be sealed, so it only must not be in use by another owner.
	owners, err := seal.Owners(c)
	if err != nil {
		return err
	}
	for _, o := range owners {
		// A directory serves a pool's name in one database only, so the same pool in another database is a rival too.
		rival := o.DB == e.Identity.DB || o.Pool == e.Identity.Pool && o.Directory == e.Identity.Directory
		if rival && !Inherits(e, o) {
			if err := o.RefuseInUse(c); err != nil {
				return err
			}
		}
	}
	return nil
}

// Inherits reports whether a seal is this generation's, or of one that the same directory has lost.
// The proxies of a lost generation are fenced rather than waited for, since a stalled one would hold up all the others.
func Inherits(e *env.Env, o *seal.Owner) bool {
	return o.Generation == e.Store.Generation() || o.Is(e.Identity, e.Options.Naming) || slices.Contains(e.Former, o.Generation)
}

// Seals writes the nodes' seals during a session.
type Seals struct {
	env      *env.Env
	lease    *Lease
	conns    *Conns
	holdings holdings
}

// Write seals a node. If the node refuses, as a full one does, it makes the seal
// that is there harmless, and returns what to record as the node's OldSeal.
func (s *Seals) Write(n store.Node, topology store.Topology) (oldSeal string, refusal, err error) {
	s.holdings.nodes = topology
	defer func() { s.holdings.nodes = nil }()
	if oldSeal, refusal, err = s.writeOwner(n, topology); err != nil {
		return "", nil, err
	}
	if err := s.CatchUp(n); err != nil && (refusal == nil || !node.IsReply(err)) {
		return "", nil, err
	}
	return oldSeal, refusal, nil
}

func (s *Seals) writeOwner(n store.Node, topology store.Topology) (oldSeal string, refusal, err error) {
	c, err := s.conns.Get(n)
	if err != nil {
		return "", nil, err
	}
	// A move whose journal was lost may have left part of a copy. If the node refuses, that expires.
	if err := s.lease.discardStaging(c); err != nil && !node.IsReply(err) {
		return "", nil, env.NodeError(n, err)
	}
	owner := seal.Owner{
		Identity: s.env.Identity, Generation: s.env.Store.Generation(), Node: n.Name, Addr: n.Addr, RunID: n.RunID, Duplicates: n.Duplicates,
		Cut: s.table().Cut(),
	}
	if owner.Cut != nil {
		found, readErr := s.readHoldings(c)
		if readErr != nil {
			return "", nil, env.NodeError(n, readErr)
		}
		// Holdings that did not count may be out of date, from before a scan or a restart. This owner would vouch for them.
		if b := found.Barrier; b != nil && b.Generation == owner.Generation && !owner.Duplicates && found.Holdings(owner.Cut) == nil {
			err = s.CatchUp(n)
		}
	}
	if err == nil {
		err = seal.Write(c, owner, topology)
	}
	if !node.IsReply(err) {
		return "", nil, env.NodeError(n, err)
	}
	refusal = env.NodeError(n, fmt.Errorf("its seal cannot be written: %w", err))
	if oldSeal, err = s.removeMisleading(n, c, topology); err != nil {
		return "", nil, fmt.Errorf("%w, nor can the one that it has be removed: %w", refusal, err)
	}
	return oldSeal, refusal, nil
}

// removeMisleading deletes parts of a seal that cannot be rewritten. A full node allows that.
func (s *Seals) removeMisleading(n store.Node, c *node.Conn, topology store.Topology) (oldSeal string, err error) {
	found, err := seal.Read(c)
	if err != nil || found.Owner == nil {
		return seal.None, err
	}
	if !Inherits(s.env, found.Owner) && found.Owner.Generation != n.OldSeal { // it would go on vouching for another directory
		return seal.None, seal.RemoveOwner(c)
	}
	stored, err := seal.ReadTopology(c)
	if err != nil {
		return "", err
	}
	unlisted := func(live store.Node) bool {
		old, _ := stored.Named(live.Name)
		return !old.Live() || old.Addr != live.Addr
	}
	if slices.ContainsFunc(topology.Live(), unlisted) { // a rebuild from it would miss keys
		if err := seal.RemoveTopology(c); err != nil && !node.IsReply(err) {
			return "", err
		}
	}
	if found.Owner.Generation == s.env.Store.Generation() {
		return "", nil
	}
	return found.Owner.Generation, nil
}

// WriteAll seals the live nodes of a topology that are also in targets, and sets their OldSeal in it.
func (s *Seals) WriteAll(topology, targets store.Topology) error {
	for i, n := range topology {
		if _, wanted := targets.ByID(n.ID); !wanted || !n.Live() {
			continue
		}
		oldSeal, refusal, err := s.Write(n, topology)
		if err != nil {
			return err
		}
		if refusal != nil {
			s.env.Logger.Warn("a node is left with the seal that it has", "node", n.Name, "cause", refusal)
		}
		topology[i].OldSeal = oldSeal
	}
	return nil
}

// Publish stores a topology on the targets, as far as they allow. One that misses it is resealed later.
func (s *Seals) Publish(topology, targets store.Topology) {
	targets = slices.DeleteFunc(slices.Clone(targets), s.lease.Missing) // the rebuild will
	for _, n := range s.env.Reachable(s.lease.Ctx, targets) {
		var refusal, err error
		if s.lease.Format() == store.Unguarded {
			err = s.writeLegacy(n, topology)
		} else {
			_, refusal, err = s.Write(n, topology)
		}
		if err != nil || refusal != nil {
			s.env.Logger.Warn("could not store the topology on a node", "node", n.Name, "cause", cmp.Or(err, refusal))
		}
	}
}

// advance writes a log position, and the unsettled moves, in a node's seal.
func (s *Seals) advance(n store.Node, position uint64, moves []*seal.Move) error {
	if s.lease.Format() == store.Unguarded { // older proxies may share the pool, and would not keep it up to date
		return nil
	}
	return s.conns.Use(n, func(c *node.Conn) error {
		if err := s.writeBarrier(n, c, seal.NewBarrier(s.env.Store.Generation(), position, moves)); err != nil {
			return fmt.Errorf("its seal cannot be written: %w", err)
		}
		return nil
	})
}

// CatchUp writes the log's present position in a node's seal. A proxy that has not acknowledged it cannot then dial the node by itself.
func (s *Seals) CatchUp(n store.Node) error {
	position, err := s.lease.position()
	if err != nil {
		return err
	}
	moves, err := s.lease.journals()
	if err != nil {
		return err
	}
	return s.advance(n, position, moves.forSeal(n.ID))
}

// clearMove takes a move out of the seals of those of its nodes that the session has reached, and leaves the others in.
func (s *Seals) clearMove(ids []uint32, others journals) error {
	position, err := s.lease.apply(store.Update{})
	for _, id := range ids {
		if n, live := s.lease.Nodes().ByID(id); err == nil && live && s.conns.Opened(n) != nil {
			err = s.advance(n, position, others.forSeal(id))
		}
	}
	return err
}

// LegacyTopology is what the nodes of a format 1 directory keep in place of a
// seal, under a key in another database. It is written until the pool is upgraded.
type LegacyTopology struct {
	Version int            `json:"version"`
	Addr    string         `json:"addr"`
	Nodes   store.Topology `json:"nodes"`
}

// doLegacy runs a command on that key. It does nothing on a server with one database.
func (s *Seals) doLegacy(c *node.Conn, verb string, args ...string) ([]byte, error) {
	key := s.env.OwnKey("nodes:" + strconv.Itoa(c.DB()))
	for _, db := range []int{15, 1, 0} {
		if db == c.DB() {
			continue
		}
		if _, err := c.Do("SELECT", strconv.Itoa(db)); node.IsReply(err) {
			continue
		}
		reply, err := c.Do(append([]string{verb, key}, args...)...)
		if _, err := c.Do("SELECT", strconv.Itoa(c.DB())); err != nil {
			c.Close()
			return nil, err
		}
		return reply.Text, err
	}
	return nil, nil
}

func (s *Seals) writeLegacy(n store.Node, topology store.Topology) error {
	if seal.Revision(topology) == 0 { // it is still the config's
		return nil
	}
	c, err := s.conns.Get(n)
	if err != nil {
		return err
	}
	text, _ := json.Marshal(LegacyTopology{1, n.Addr, topology}) // strings and integers cannot fail
	_, err = s.doLegacy(c, "SET", string(text))
	return err
}

// ReadLegacy returns the zero value if a node has none.
func (s *Seals) ReadLegacy(c *node.Conn) (found LegacyTopology, err error) {
	text, err := s.doLegacy(c, "GET")
	if json.Unmarshal(text, &found) != nil {
		return LegacyTopology{}, err
	}
	return found, err
}

// DeleteLegacy removes those that seals have replaced. It ignores failures, since one beside a seal is never read.
func (s *Seals) DeleteLegacy(nodes store.Topology) {
	for _, n := range nodes.Live() {
		if c := s.conns.Opened(n); c != nil && n.OldSeal == "" {
			_, _ = s.doLegacy(c, "UNLINK")
		}
	}
}
