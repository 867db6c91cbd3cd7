package admin

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
	"github.com/ideaproxy/ideaproxy/internal/stats"
)

// Status is the reply of /v1/status.
type Status struct {
	Pools []PoolStatus `json:"pools"`
	Names []string     `json:"names"` // of all the proxy's pools, even if one was asked for
}

// PoolStatus is a pool, and what this proxy has seen of its traffic.
type PoolStatus struct {
	pool.Status
	Advice  []string `json:"advice,omitempty"` // about the limits that the pool nears
	Traffic Traffic  `json:"traffic"`
	stats.Keys
}

// Traffic is counted since the proxy began to serve the pool.
type Traffic struct {
	At       time.Time        `json:"at"` // for rates: a slow node may hold up the reply
	Clients  int64            `json:"clients"`
	Requests int64            `json:"requests"`
	Errors   int64            `json:"errors"`
	Nodes    map[string]int64 `json:"nodes"` // requests, by name
}

func (s *Server) status(w http.ResponseWriter, r *http.Request) error {
	servers, _, err := s.readQuery(r, poolParams)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
	defer cancel()
	status := Status{Pools: make([]PoolStatus, len(servers)), Names: s.poolNames()}
	var reading sync.WaitGroup
	for i, server := range servers {
		reading.Go(func() { status.Pools[i] = statusOf(ctx, server) })
	}
	reading.Wait()
	reply(w, http.StatusOK, status)
	return nil
}

func statusOf(ctx context.Context, server *proxy.Server) PoolStatus {
	p := server.Pool()
	status := p.Status(ctx)
	return PoolStatus{Status: status, Advice: p.Advise(ctx, status), Traffic: trafficOf(server), Keys: server.Keys()}
}

func trafficOf(server *proxy.Server) Traffic {
	stats := server.Stats()
	t := Traffic{
		At: time.Now().UTC(), Clients: stats.ClientConnections,
		Requests: stats.Requests, Errors: stats.Errors, Nodes: map[string]int64{},
	}
	for _, n := range stats.Nodes {
		t.Nodes[n.Name] = n.Requests
	}
	return t
}

func (s *Server) locate(w http.ResponseWriter, r *http.Request) error {
	t, err := s.target(r, keyParams)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
	defer cancel()
	at, err := t.pool.Locate(ctx, t.key)
	if err == nil {
		reply(w, http.StatusOK, at)
	}
	return err
}
