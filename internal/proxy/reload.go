package proxy

import (
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/listener"
)

// Reload is a new config that is running but serves no client yet. It must be
// committed or aborted, before the next Prepare and before Close.
type Reload struct {
	server   *Server
	pool     *pool.Pool
	listener *listener.Listener // nil if the address stays
}

// Prepare does all of a reload that can fail.
func (s *Server) Prepare(cfg config.Pool) (_ *Reload, err error) {
	r := &Reload{server: s}
	if r.pool, err = pool.New(cfg, s.options.Options); err != nil {
		return nil, err
	}
	if old := s.Pool().Config.Listen; cfg.Listen.Network != old.Network || cfg.Listen.Address != old.Address {
		r.listener, err = listener.Bind(cfg.Listen)
	}
	if err == nil {
		err = r.pool.Start(s.followers(r.pool))
	}
	if err == nil && len(r.pool.View().Nodes) == 0 { // the old pool at least has its cache
		err = r.pool.Problem()
	}
	if err == nil && r.pool.Offline(r.pool.View()) && s.Pool().Sync() == nil { // so the fault is the new config's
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
		posted := l.events.Post(func() {
			l.handover = &handover{r.pool, l.events.Now + old.Patience, handing.Done}
			l.clients.Pause()
		})
		if !posted {
			handing.Done()
		}
	}
	handing.Wait()
	s.pool.Store(r.pool)
	r.pool.StartChores()
	if r.listener != nil {
		s.listener.Swap(r.listener).Close()
		r.listener.Serve(s, &s.running)
	} else if err := listener.Chmod(r.pool.Config.Listen); err != nil {
		r.pool.Log.Error("the socket keeps its mode", "cause", err)
	}
	// Work that began off the loops still uses the old pool.
	for start := time.Now(); s.totals.Jobs.Load() > 0 && time.Since(start) < old.Patience; {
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
	l.backends.InterruptAll()
	if l.events.Now < h.deadline && l.backends.Busy() {
		return
	}
	l.backends.SwitchPool(h.pool)
	l.clients.SwitchPool(h.pool)
	l.handover = nil
	h.done()
}
