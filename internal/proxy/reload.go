package proxy

import (
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
)

// Reload is a new config that is running but serves no client yet. It must be
// committed or aborted, before the next Prepare and before Close.
type Reload struct {
	server   *Server
	pool     *pool.Pool
	listener net.Listener // nil if the address stays
}

// Prepare does all of a reload that can fail.
func (s *Server) Prepare(cfg config.Pool) (_ *Reload, err error) {
	r := &Reload{server: s}
	if r.pool, err = pool.New(cfg, s.options.Options); err != nil {
		return nil, err
	}
	if old := s.Pool().Config.Listen; cfg.Listen.Network != old.Network || cfg.Listen.Address != old.Address {
		r.listener, err = listen(cfg.Listen)
	}
	if err == nil {
		err = r.pool.Start(s.followers(r.pool))
	}
	if err == nil && len(r.pool.View().Nodes) == 0 { // the old pool at least has its cache
		err = r.pool.Problem()
	}
	if err == nil {
		err = r.pool.CanSucceed(s.Pool())
	}
	if err != nil {
		r.Abort()
		return nil, err
	}
	return r, nil
}

// Abort leaves the server as it was.
func (r *Reload) Abort() {
	if r.listener != nil {
		r.listener.Close()
	}
	r.pool.Close()
}

// Commit moves the clients to the new config. Each waits only for the commands in flight.
func (r *Reload) Commit() {
	s, old := r.server, r.server.Pool()
	var handing sync.WaitGroup
	for _, l := range s.loops {
		handing.Add(1)
		if !l.post(func() { l.handover = &handover{r.pool, l.now + old.Patience, handing.Done} }) {
			handing.Done()
		}
	}
	handing.Wait()
	s.pool.Store(r.pool)
	r.pool.StartChores()
	if r.listener != nil {
		s.stopAccepting()
		s.startAccepting(r.listener)
	} else if err := chmod(r.pool.Config.Listen); err != nil {
		r.pool.Log.Error("the socket keeps its mode", "cause", err)
	}
	for start := time.Now(); s.jobs.Load() > 0 && time.Since(start) < old.Patience; {
		time.Sleep(2 * time.Millisecond)
	}
	old.Close()
}

// handover is a loop's change of pool. It dispatches nothing meanwhile, or a
// command could overtake an earlier one on the old connection.
type handover struct {
	pool     *pool.Pool
	deadline time.Duration
	done     func()
}

func (l *loop) handOver() {
	h := l.handover
	if h == nil {
		return
	}
	for _, b := range l.backends {
		l.interrupt(b)
	}
	if l.now < h.deadline && slices.ContainsFunc(l.backends, func(b *backend) bool { return b.head != nil }) {
		return
	}
	for _, b := range l.backends {
		l.disconnect(b, "ERR node "+b.node.Name+" did not answer before the reload")
	}
	h.pool.Inherit(l.pool)
	l.pool, l.handover = h.pool, nil
	l.refresh()
	for c := range l.clients {
		l.touch(c)
	}
	h.done()
}
