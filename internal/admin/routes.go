package admin

import (
	"context"
	"net/http"
	"net/http/pprof"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/admin/dashboard"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/group"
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
	v1.Handle("POST /v1/regroup", serveJob(s, poolParams, regroup))
	v1.Handle("POST /v1/sweep", serveJob(s, poolParams, sweep))
	v1.Handle("POST /v1/adopt", serveJob(s, poolParams, adopt))
	v1.Handle("POST /v1/check", serveJob(s, poolParams, check))
	v1.Handle("POST /v1/restore", serveJob(s, poolParams, restore))
	v1.Handle("POST /v1/discard", serveJob(s, poolParams, discard))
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
	return Node{n.Name, n.Addr, n.Weight, j.mover.Caveats(ctx, record), lacksGroups(j.pool.View(), n.Name)}, nil
}

// lacksGroups reports whether a pool is grouped, and gives no group to the named node.
func lacksGroups(v *pool.View, name string) bool {
	if v.Table == nil {
		return false
	}
	counts := v.Table.GroupCounts()
	return !slices.ContainsFunc(v.Nodes, func(n *pool.Node) bool { return n.Name == name && counts[n.ID] > 0 })
}

func drain(ctx context.Context, j job, r drainRequest) (mover.MoveReport, error) {
	return j.mover.Drain(ctx, r.Node, r.MoveOptions, j.progress)
}

func rebalance(ctx context.Context, j job, r rebalanceRequest) (mover.MoveReport, error) {
	return j.mover.Rebalance(ctx, r.MoveOptions, j.progress)
}

func regroup(ctx context.Context, j job, r regroupRequest) (RegroupReport, error) {
	report, err := j.mover.Regroup(ctx, r.RegroupOptions, j.progress)
	return RegroupReport{report, j.pool.MaxOverrides()}, err
}

func sweep(ctx context.Context, j job, r dryRunRequest) (SweepReport, error) {
	report, err := j.mover.Sweep(ctx, r.DryRun, j.progress)
	return SweepReport{report, j.pool.View().Table != nil}, err
}

func adopt(ctx context.Context, j job, r dryRunRequest) (AdoptReport, error) {
	grouped := j.pool.Config.UnitBits <= group.MaxBits || j.pool.View().Table != nil
	progress := j.progress
	if grouped { // it records nothing
		progress = func(_ string, done, total int64) { j.progress("checking keys", done, total) }
	}
	report, err := j.mover.Adopt(ctx, r.DryRun, progress)
	return AdoptReport{report, grouped}, err
}

func discard(ctx context.Context, j job, r dryRunRequest) (mover.QuarantineReport, error) {
	return j.mover.Discard(ctx, r.DryRun, j.progress)
}

func check(ctx context.Context, j job, r checkRequest) (mover.CheckReport, error) {
	return j.mover.Check(ctx, r.Fix, j.progress)
}

func restore(ctx context.Context, j job, r restoreRequest) (mover.QuarantineReport, error) {
	return j.mover.Restore(ctx, r.RestoreOptions, j.progress)
}

func move(ctx context.Context, j job, r moveRequest) (pool.Location, error) {
	var err error
	if r.Home {
		err = j.mover.SendHome(ctx, j.key, r.Consent)
	} else {
		err = j.mover.Move(ctx, j.key, r.Node, r.Consent)
	}
	if err != nil {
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
