package admin

import (
	"context"
	"net/http"
	"net/http/pprof"

	"github.com/ideaproxy/ideaproxy/internal/admin/dashboard"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/httpguard"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/store"
)

func (s *Server) routes(metrics http.Handler) http.Handler {
	v1 := http.NewServeMux()
	v1.Handle("GET /v1/status", handler(s.status))
	v1.Handle("GET /v1/locate", handler(s.locate))
	v1.Handle("POST /v1/node/add", serveJob(s, wholePool, add))
	v1.Handle("POST /v1/node/drain", serveJob(s, wholePool, drain))
	v1.Handle("POST /v1/rebalance", serveJob(s, wholePool, rebalance))
	v1.Handle("POST /v1/sweep", serveJob(s, wholePool, sweep))
	v1.Handle("POST /v1/adopt", serveJob(s, wholePool, adopt))
	v1.Handle("POST /v1/check", serveJob(s, wholePool, check))
	v1.Handle("POST /v1/restore", serveJob(s, wholePool, restore))
	v1.Handle("POST /v1/discard", serveJob(s, wholePool, discard))
	v1.Handle("POST /v1/move", serveJob(s, oneKey, move))
	v1.Handle("POST /v1/resolve", serveJob(s, oneKey, resolve))

	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", s.healthz)
	mux.HandleFunc("GET /readyz", s.readyz)
	dashboard.Register(mux) // open, so that it can ask for the token: its files hold no data
	mux.Handle("/v1/", s.guard(v1))
	mux.Handle("GET /debug/pprof/", s.guard(profiles()))
	if metrics != nil {
		mux.Handle("GET /metrics", s.guard(metrics))
	}
	return mux
}

// profiles is pprof without its cmdline, since a command line may hold a secret.
func profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

func (s *Server) locate(w http.ResponseWriter, r *http.Request) error {
	t, err := s.target(r, oneKey)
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

func add(ctx context.Context, j job, r addRequest) (Node, error) {
	n, err := config.ParseServer(r.Server)
	if err != nil {
		return Node{}, err
	}
	record := store.Node{Name: n.Name, Addr: n.Addr, Weight: n.Weight}
	if err := j.mover.Add(ctx, record, r.AddOptions); err != nil {
		return Node{}, err
	}
	return Node{n.Name, n.Addr, n.Weight, j.mover.Caveats(ctx, record)}, nil
}

func drain(ctx context.Context, j job, r drainRequest) (mover.MoveReport, error) {
	return j.mover.Drain(ctx, r.Node, r.MoveOptions, j.progress)
}

func rebalance(ctx context.Context, j job, r rebalanceRequest) (mover.MoveReport, error) {
	return j.mover.Rebalance(ctx, r.MoveOptions, j.progress)
}

func sweep(ctx context.Context, j job, r dryRunRequest) (mover.SweepReport, error) {
	return j.mover.Sweep(ctx, r.DryRun, j.progress)
}

func adopt(ctx context.Context, j job, r dryRunRequest) (mover.AdoptReport, error) {
	return j.mover.Adopt(ctx, r.DryRun, j.progress)
}

func check(ctx context.Context, j job, r checkRequest) (mover.CheckReport, error) {
	return j.mover.Check(ctx, r.Fix, j.progress)
}

func restore(ctx context.Context, j job, r restoreRequest) (mover.AsideReport, error) {
	return j.mover.Restore(ctx, r.RestoreOptions, j.progress)
}

func discard(ctx context.Context, j job, r dryRunRequest) (mover.AsideReport, error) {
	return j.mover.Discard(ctx, r.DryRun, j.progress)
}

func move(ctx context.Context, j job, r moveRequest) (pool.Location, error) {
	if err := j.mover.Move(ctx, j.key, r.Node, r.Consent); err != nil {
		return pool.Location{}, err
	}
	return j.pool.Locate(ctx, j.key)
}

func resolve(ctx context.Context, j job, r resolveRequest) (pool.Location, error) {
	if err := j.mover.Resolve(ctx, j.key, r.Node); err != nil {
		return pool.Location{}, err
	}
	return j.pool.Locate(ctx, j.key)
}

// guard lets only operators through to next, and nobody once the proxy is stopping.
func (s *Server) guard(next http.Handler) http.Handler {
	guard := httpguard.Guard{Token: s.token, API: "admin", Process: "proxy", Variable: TokenVariable}
	return handler(func(w http.ResponseWriter, r *http.Request) error {
		if status, reason := guard.Check(w, r); status != http.StatusOK {
			return refuse(status, "%s", reason)
		}
		if s.life.Err() != nil {
			return errStopping
		}
		next.ServeHTTP(w, r)
		return nil
	})
}
