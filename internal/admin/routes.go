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
	v1.Handle("POST /v1/node/add", serveJob(s, poolParams, add))
	v1.Handle("POST /v1/node/drain", serveJob(s, poolParams, drain))
	v1.Handle("POST /v1/rebalance", serveJob(s, poolParams, rebalance))
	v1.Handle("POST /v1/sweep", serveJob(s, poolParams, withDryRun((*mover.Mover).Sweep)))
	v1.Handle("POST /v1/adopt", serveJob(s, poolParams, withDryRun((*mover.Mover).Adopt)))
	v1.Handle("POST /v1/check", serveJob(s, poolParams, check))
	v1.Handle("POST /v1/restore", serveJob(s, poolParams, restore))
	v1.Handle("POST /v1/discard", serveJob(s, poolParams, withDryRun((*mover.Mover).Discard)))
	v1.Handle("POST /v1/move", serveJob(s, keyParams, move))
	v1.Handle("POST /v1/resolve", serveJob(s, keyParams, resolve))

	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", healthz)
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

// withDryRun makes a job of a mover's method whose only option is a dry run.
func withDryRun[Result any](method func(*mover.Mover, context.Context, bool, mover.Progress) (Result, error)) jobFunc[dryRunRequest, Result] {
	return func(ctx context.Context, j job, r dryRunRequest) (Result, error) {
		return method(j.mover, ctx, r.DryRun, j.progress)
	}
}

func check(ctx context.Context, j job, r checkRequest) (mover.CheckReport, error) {
	return j.mover.Check(ctx, r.Fix, j.progress)
}

func restore(ctx context.Context, j job, r restoreRequest) (mover.QuarantineReport, error) {
	return j.mover.Restore(ctx, r.RestoreOptions, j.progress)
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
		if s.ctx.Err() != nil {
			return errStopping
		}
		next.ServeHTTP(w, r)
		return nil
	})
}
