package explorer

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	poolName = "explored"
	// scheduleTimeout is long because only a violation waits it out.
	scheduleTimeout = 60 * time.Second
)

// world is the pool of one schedule: its servers, its proxies, and the record of what happened.
type world struct {
	ctx     context.Context
	cancel  context.CancelFunc
	kind    kind
	servers *servers
	tuning  mover.Tuning
	onStep  stepHooks
	history *history
	traffic *traffic
	log     proxytest.Transcript

	switchboard          *switchboard
	first, second, third *actor
	actors               []*actor
	replicated           int            // how many nodes have been given a replica
	background           sync.WaitGroup // all end with ctx
}

func newWorld(ctx context.Context, k kind, s *servers, tuning mover.Tuning) *world {
	w := &world{kind: k, servers: s, tuning: tuning, history: &history{events: map[string][]event{}}}
	w.ctx, w.cancel = context.WithTimeout(ctx, scheduleTimeout)
	w.traffic = &traffic{clock: &w.history.clock}
	w.tuning.PieceBytes = pieceBytes
	w.tuning.LeaseTTL = 10 * scheduleTimeout // a lease lapses when the schedule says so, and no timer renews it
	return w
}

// populate starts three proxies on the fixture, each with the keys in its cache.
func (w *world) populate() error {
	err := w.servers.reset(w.ctx)
	if err != nil {
		return err
	}
	w.switchboard, err = newSwitchboard(w.servers.newSocket(), w.servers.named[directoryName].Addr)
	if err != nil {
		return err
	}
	for _, name := range []string{"first", "second", "third"} {
		a, err := w.startProxy(name)
		if err != nil {
			return err
		}
		err = a.insist(warmUp())
		if err != nil {
			return err
		}
	}
	w.first, w.second, w.third = w.actors[0], w.actors[1], w.actors[2]
	return nil
}

// warmUp makes the dead keys so, and uses every key that has an entry. It is no part of the history.
func warmUp() (calls []call) {
	for _, key := range keysWith("dead") {
		calls = append(calls, call{command: command{"DEL", key}})
	}
	for _, key := range keysWith("live") {
		calls = append(calls, call{command: command{"GET", key}})
	}
	return calls
}

// startProxy returns a proxy that is ready. Its config is the pool's first, however the pool has changed.
func (w *world) startProxy(name string) (*actor, error) {
	socket := w.servers.newSocket()
	addrs := w.servers.nodeAddrs()
	n, err := newNetwork(socket, addrs, w.traffic)
	if err != nil {
		return nil, err
	}
	cfg := config.Pool{
		Name:      poolName,
		Listen:    config.Listen{Network: "unix", Address: socket},
		Directory: w.switchboard.attach(name, n),
		HashTag:   "{}",
		UnitBits:  w.kind.unitBits(),
		CacheKeys: 1 << 12,
	}
	for _, node := range nodeNames {
		cfg.Servers = append(cfg.Servers, config.Server{Name: node, Addr: addrs[node], Weight: w.kind.weight(node)})
	}
	relays := map[string]string{}
	for server, addr := range addrs {
		relays[addr] = n.path(server)
	}
	options := proxy.Options{Threads: 1}
	options.Logger = slog.New(slog.NewTextHandler(&w.log, nil)).With("by", name)
	options.Tuning = w.tuning
	options.Tuning.OnStep = func(step mover.Step) { w.onStep.run(name, step) }
	options.Via = func(addr string) string { return relays[addr] }
	launch := func() (*proxy.Server, error) { return proxy.Start(cfg, options) }
	server, err := launch()
	if err != nil {
		n.close()
		return nil, fmt.Errorf("starting the %s proxy: %w", name, err)
	}
	a := &actor{client: client{name: name, socket: socket, history: w.history}, server: server, network: n, launch: launch}
	a.ctx, a.cancel = context.WithCancel(w.ctx)
	w.actors = append(w.actors, a)
	return a, a.awaitReady()
}

func (w *world) survivors() (alive []*actor) {
	for _, a := range w.actors {
		if a.alive() {
			alive = append(alive, a)
		}
	}
	return alive
}

// lapseLease does what the lease's expiry would, and that of a loan of it.
func (w *world) lapseLease() error {
	const prefix = store.KeyPrefix + poolName + "}:"
	directory := w.servers.named[directoryName].Client
	loans := directory.Keys(w.ctx, prefix+"turn:copy:*").Val()
	return directory.Del(w.ctx, append(loans, prefix+"lease")...).Err()
}

// keepLapsing stands in for the expiry of later leases, which a held or dead proxy
// may have taken. It slows down, so that a mover on a loaded machine gets to finish.
func (w *world) keepLapsing() {
	w.background.Go(func() {
		for wait := 5 * w.tuning.Patience; pause(w.ctx, wait); wait += wait / 2 {
			_ = w.lapseLease() // whoever needs it will time out
		}
	})
}

// start runs f in the background, and returns a channel that closes when it is done.
func (w *world) start(f func()) <-chan struct{} {
	done := make(chan struct{})
	w.background.Go(func() {
		defer close(done)
		f()
	})
	return done
}

// await waits for a channel to close.
func (w *world) await(what string, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-w.ctx.Done():
		return fmt.Errorf("still waiting for %s: %w", what, w.ctx.Err())
	}
}

// close returns once nothing of this world can reach the servers.
func (w *world) close() {
	w.cancel()
	for _, a := range w.actors {
		a.network.kill()
	}
	for _, a := range w.actors {
		a.network.release()
	}
	w.background.Wait()
	for _, a := range w.actors {
		a.server.Close()
		a.network.close()
	}
	if w.switchboard != nil {
		w.switchboard.listener.Close()
	}
}

// retry repeats f until it succeeds. When ctx ends it returns the error that f kept giving.
func retry(ctx context.Context, f func() error) error {
	var previous error
	for wait := 2 * time.Millisecond; ; wait = min(2*wait, 100*time.Millisecond) {
		err := f()
		if err == nil {
			return nil
		}
		if ctx.Err() != nil { // err may say no more than that
			return cmp.Or(previous, err)
		}
		if !pause(ctx, wait) {
			return err
		}
		previous = err
	}
}

// pause waits, and reports whether ctx is still alive.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
