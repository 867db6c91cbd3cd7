package rebuild

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover/env"
	"github.com/ideaproxy/ideaproxy/internal/mover/keyspace"
	"github.com/ideaproxy/ideaproxy/internal/mover/protocol"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/store"
)

// stragglerWait is how long a takeover waits for more nodes once one of this directory's has answered. A slower one is taken over later.
const stragglerWait = 300 * time.Millisecond

// arrival is a node that is about to be taken over, with the evidence of its past.
type arrival struct {
	node  store.Node
	conn  *node.Conn
	seal  seal.Seal
	whole *seal.Whole // the same, with any holdings
	empty bool

	stored storedTopology
}

// discover examines the missing nodes that answer. It adds to the topology what they have stored of it, and then asks the
// nodes so found: a rebuild may be started by a proxy that missed a change, or that knows only a stale config.
func discover(s *protocol.Session) ([]arrival, error) {
	arrivals, err := examineMissing(s)
	if err != nil {
		return nil, err
	}
	nodes := s.Nodes()
	var learnt bool
	var incomplete error
	for _, a := range arrivals {
		incomplete = cmp.Or(incomplete, env.NodeError(a.node, a.stored.checkComplete(s.Nodes(), s.Identity.DB)))
		if a.stored.trusted {
			var more bool
			nodes, more = nodes.Merge(withoutRenamed(s, a.stored.nodes))
			learnt = learnt || more
		}
	}
	if !learnt {
		return arrivals, incomplete
	}
	s.Logger.Info("the nodes remember a later topology", "nodes", len(nodes.Live()))
	served := takenOver(s.Nodes())
	if err := s.SetNodes(nodes); err != nil {
		return nil, err
	}
	if len(takenOver(nodes)) < len(served) {
		return nil, startAgain(s.Ctx, s.Env, "a node that is being served has a later record")
	}
	return discover(s)
}

// examineMissing returns the missing nodes that can be examined now.
func examineMissing(s *protocol.Session) (arrivals []arrival, err error) {
	missing := s.Nodes().AtStage(store.Missing)
	var obstacle error
	for i, err := range dialSoon(s, missing) {
		var a arrival
		if err == nil {
			a, err = examine(s, missing[i])
		}
		if err == nil {
			arrivals = append(arrivals, a)
		} else if obstacle == nil || errors.Is(err, seal.ErrNotOurs) {
			obstacle = err
		}
	}
	// Unless some node was this directory's, the config may be wrong, and the nodes that did answer may be anyone's.
	mayLeaveOut := len(takenOver(s.Nodes())) > 0 || slices.ContainsFunc(arrivals, func(a arrival) bool { return inherited(s.Env, a.seal) })
	if len(arrivals) == 0 && s.Serving() || errors.Is(obstacle, seal.ErrNotOurs) && !mayLeaveOut {
		return nil, obstacle
	}
	// The missing node may be at an address that these know, and the config does not.
	leadsOn := slices.ContainsFunc(arrivals, func(a arrival) bool {
		_, later := s.Nodes().Merge(withoutRenamed(s, a.stored.nodes))
		return a.stored.trusted && later
	})
	if obstacle != nil && !mayLeaveOut && !leadsOn {
		return nil, fmt.Errorf("the rebuild needs every node; drop one that is gone for good with `ideaproxy node drain --force`: %w", obstacle)
	}
	return arrivals, nil
}

// dialSoon returns, for each node, why it has not answered in good time, or nil.
func dialSoon(s *protocol.Session, nodes store.Topology) []error {
	ctx, cancel := context.WithCancel(s.Ctx)
	defer cancel()
	startClock := sync.OnceFunc(func() { time.AfterFunc(stragglerWait, cancel) })
	errs := make([]error, len(nodes))
	var dials sync.WaitGroup
	for i, n := range nodes {
		dials.Go(func() {
			errs[i] = s.Visit(ctx, n, func(c *node.Conn) error {
				if found, _ := seal.Read(c); inherited(s.Env, found) {
					startClock()
				}
				// One that is paused for writes would hold up its seal, and with that the whole pool.
				if err := c.CheckWrites(); !node.IsReply(err) {
					return err
				}
				return nil
			})
		})
	}
	dials.Wait()
	return errs
}

func examine(s *protocol.Session, n store.Node) (a arrival, err error) {
	a.node = n
	if a.conn, err = s.Conns.Get(n); err != nil { // which fences earlier movers, so the seal stays as it is read
		return a, err
	}
	if a.whole, err = seal.ReadWhole(a.conn); err != nil {
		return a, env.NodeError(n, err)
	}
	a.seal = a.whole.Seal
	if a.empty, err = isEmpty(a.conn); err != nil {
		return a, env.NodeError(n, err)
	}
	a.stored, err = readStored(s, a)
	return a, env.NodeError(n, err)
}

func isEmpty(c *node.Conn) (bool, error) {
	for cursor := (keyspace.Cursor{Conn: c}); !cursor.Done(); {
		if keys, err := cursor.Next(); err != nil || len(keys) > 0 {
			return false, err
		}
	}
	return true, nil
}

// inherited reports whether a seal is this directory's, of this generation or a lost one.
func inherited(e *env.Env, s seal.Seal) bool { return s.Owner != nil && protocol.Inherits(e, s.Owner) }
