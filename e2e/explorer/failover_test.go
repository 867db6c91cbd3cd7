package explorer

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// failover promotes a node's replica, and changes the node's address to it. The old server lives on.
type failover struct {
	world *world
	node  string // and the name of its old server

	// unsafe runs from the promotion until `node add --force` succeeds.
	// What the old server takes meanwhile is the node's own loss.
	unsafe    span
	inherited map[string]string // the new server's values at its promotion
}

func planFailover(w *world, a *actor) (job, error) {
	f := &failover{world: w, node: replaceable[w.replicated]}
	w.replicated++
	w.history.allow(f.excuse)
	run := func() error {
		err := f.promote()
		if err != nil {
			return err
		}
		return f.readdress(a)
	}
	return job{run: run, finish: f.finish}, f.replicate()
}

func (f *failover) replicate() error {
	host, port, err := net.SplitHostPort(f.world.servers.named[f.node].Addr)
	if err != nil {
		return err
	}
	err = f.world.servers.named[spareOf(f.node)].Client.Do(f.world.ctx, "REPLICAOF", host, port).Err()
	if err != nil {
		return err
	}
	return retry(f.world.ctx, func() error {
		if f.replication(spareOf(f.node), "master_link_status") != "up" || !strings.Contains(f.replication(f.node, "slave0"), "state=online") {
			return errors.New("the replica is not online")
		}
		return nil
	})
}

// replication returns a field of a server's INFO, or "" on any error.
func (f *failover) replication(server, field string) string {
	info := f.world.servers.named[server].Client.Info(f.world.ctx, "replication").Val()
	return node.Info(info).Field(field)
}

// promote makes the replica a master, once it has all that the old server has now.
func (f *failover) promote() error {
	if f.inherited != nil {
		return nil
	}
	f.unsafe = span{f.world.history.clock.now(), never}
	wanted, err := strconv.Atoi(f.replication(f.node, "master_repl_offset"))
	if err != nil {
		return err
	}
	err = retry(f.world.ctx, func() error {
		offset, _ := strconv.Atoi(f.replication(spareOf(f.node), "slave_repl_offset"))
		if offset < wanted {
			return fmt.Errorf("the replica is at %d of %d", offset, wanted)
		}
		return nil
	})
	if err != nil {
		return err
	}
	err = f.world.servers.named[spareOf(f.node)].Client.Do(f.world.ctx, "REPLICAOF", "NO", "ONE").Err()
	if err != nil {
		return err
	}
	f.inherited, err = f.world.servers.contents(f.world.ctx, spareOf(f.node))
	return err
}

func (f *failover) readdress(a *actor) error {
	n := store.Node{Name: f.node, Addr: f.world.servers.named[spareOf(f.node)].Addr, Weight: 1}
	return a.operate(func(m *mover.Mover) error {
		err := m.Add(a.ctx, n, mover.AddOptions{Force: true})
		if err == nil {
			f.unsafe.end = f.world.history.clock.now()
		}
		return err
	})
}

// finish repeats the command, and does what its error asks for.
func (f *failover) finish(a *actor) error {
	err := f.readdress(a)
	if errors.Is(err, mover.ErrNotEmpty) { // the node was drained meanwhile, and its replica is not wanted
		f.unsafe.end = f.unsafe.start
		return nil
	}
	if err != nil && strings.Contains(err.Error(), "check --fix") { // the replica has many keys that the old server has deleted since
		return errors.Join(err, checkAndFix(f.world, a))
	}
	return err
}

// excuse allows for what the old server took while that was unsafe, and for nothing that it took later.
func (f *failover) excuse(key string, r *register) {
	var events []event
	for _, e := range r.events {
		switch {
		case e.action == read && f.readLeftBehind(key, e):
			continue
		case e.action == write && f.took(key, e.value, r.values(), e.span):
			e.action = maybeWrite
		}
		events = append(events, e)
	}
	r.events = events
	lost := slices.DeleteFunc(r.values(), func(value string) bool { return !f.took(key, value, r.values(), f.unsafe) })
	if len(lost) > 0 {
		r.losses = append(r.losses, loss{span: f.unsafe, from: lost, to: f.inherited[key], cause: "the failover"})
	}
}

// ranUnsafely returns what the old server ran within a span, while that was unsafe.
func (f *failover) ranUnsafely(within span) []command {
	if !within.overlaps(f.unsafe) {
		return nil
	}
	return f.world.traffic.ran(f.node, span{max(within.start, f.unsafe.start), min(within.end, f.unsafe.end)})
}

// took reports whether the old server gave a key one of its values, which may be absent.
func (f *failover) took(key, value string, values []string, within span) bool {
	return slices.ContainsFunc(f.ranUnsafely(within), func(c command) bool {
		if value != absent {
			return c.carries(value)
		}
		deletesKey := c.writes() && slices.Contains(c, key) && !slices.ContainsFunc(values, c.carries)
		return deletesKey || strings.HasPrefix(c.name(), "FLUSH")
	})
}

// readLeftBehind reports whether the old server answered a read after the new one had taken a write of the key.
func (f *failover) readLeftBehind(key string, e event) bool {
	names := func(c command) bool { return slices.Contains(c, key) }
	changes := func(c command) bool { return c.writes() && names(c) || strings.HasPrefix(c.name(), "FLUSH") }
	return slices.ContainsFunc(f.ranUnsafely(e.span), names) &&
		slices.ContainsFunc(f.world.traffic.ran(spareOf(f.node), span{0, e.end}), changes)
}
