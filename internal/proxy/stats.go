package proxy

import (
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Stats adds up what each loop has counted by itself.
func (s *Server) Stats() stats.Snapshot {
	total := stats.Snapshot{ClientConnections: s.ClientCount(), TotalClients: s.lastID.Load()}
	for _, h := range s.Pool().Histories() {
		total.Nodes = append(total.Nodes, stats.Node{Name: h.Name, EjectedAt: h.EjectedAt})
		total.ServerEjects += h.Ejections
	}
	s.onEachLoop(func(l *loop) {
		total.Add(l.counters)
		total.Buffered += int64(l.events.Buffers.Used())
		l.backends.AddQueues(&total)
	})
	return total
}

// Keys merges what each loop has sampled. It waits for no node and no directory.
func (s *Server) Keys() stats.Keys {
	ranking := stats.NewRanking()
	s.onEachLoop(func(l *loop) { ranking.Add(&l.counters.Keys, l.events.Now, l.router.Known) })
	return ranking.Top()
}

// ClientCount is the number of clients connected now.
func (s *Server) ClientCount() int64 { return s.totals.Connected.Load() }

// EachClient runs f for every client, on that client's loop.
func (s *Server) EachClient(f func(*client.Client)) {
	s.onEachLoop(func(l *loop) {
		for c := range l.clients.All() {
			f(c)
		}
	})
}

// onEachLoop runs f on one loop after another, and waits for it. No loop may call it.
func (s *Server) onEachLoop(f func(*loop)) {
	for _, l := range s.loops {
		done := make(chan struct{})
		posted := l.events.Post(func() {
			f(l)
			close(done)
		})
		if posted {
			<-done
		}
	}
}
