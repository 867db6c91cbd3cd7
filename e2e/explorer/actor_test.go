package explorer

import (
	"context"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
)

// actor is a proxy, with its own network and a client.
type actor struct {
	client
	server  *proxy.Server
	network *network
	launch  func() (*proxy.Server, error) // starts a server on the same socket and network

	// ctx ends when the proxy is killed.
	ctx    context.Context
	cancel context.CancelFunc
}

// operate runs an operator's job.
func (a *actor) operate(job func(*mover.Mover) error) error { return a.server.Pool().Operate(job) }

// catchUp has the proxy read the directory now, and not at its next poll.
func (a *actor) catchUp() error { return a.operate(func(*mover.Mover) error { return nil }) }

// awaitReady waits until the proxy has a whole directory.
func (a *actor) awaitReady() error {
	return retry(a.ctx, func() error {
		err := a.catchUp()
		if err != nil {
			return err
		}
		return a.server.Pool().Problem()
	})
}

// insist repeats calls until each has been answered.
func (a *actor) insist(calls []call) error {
	return retry(a.ctx, func() (err error) {
		calls, err = a.pipeline(a.ctx, calls)
		return err
	})
}

// restart replaces the proxy with a new one, which knows only its config.
func (a *actor) restart() error {
	a.server.Close()
	server, err := a.launch()
	if err == nil {
		a.server = server
	}
	return err
}

// kill is SIGKILL, as far as the servers and the clients can tell.
func (a *actor) kill() {
	a.network.kill()
	a.cancel()
}

func (a *actor) alive() bool { return a.ctx.Err() == nil }
