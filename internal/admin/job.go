package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
)

const (
	maxJobs       = 16
	progressEvery = 200 * time.Millisecond
	// heartbeat repeats the last progress, so that a client can tell a slow job from a dead proxy.
	heartbeat = 5 * time.Second
)

// job is one running operator command: what its query names, the mover that does it, and where progress goes.
type job struct {
	target
	mover    *mover.Mover
	progress mover.Progress
}

type jobFunc[Request request, Result any] func(context.Context, job, Request) (Result, error)

// serveJob returns a handler that runs work and streams its progress. A client that hangs up cancels it.
func serveJob[Request request, Result any](s *Server, params []string, work jobFunc[Request, Result]) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		t, err := s.target(r, params)
		if err != nil {
			return err
		}
		req, err := decode[Request](w, r)
		if err != nil {
			return err
		}
		select {
		case s.jobs <- struct{}{}:
			defer func() { <-s.jobs }()
		default:
			return refuse(http.StatusTooManyRequests, "%d jobs are running: wait for one to end", maxJobs)
		}
		log, started := t.pool.Log.With("job", r.URL.Path, "peer", r.RemoteAddr), time.Now()
		log.Info("job started", "request", fmt.Sprintf("%+v", req))
		err = stream(r.Context(), w, func(ctx context.Context, progress mover.Progress) (result Result, err error) {
			err = t.pool.OperateAfterRebuild(ctx, progress, func(m *mover.Mover) (err error) {
				result, err = work(ctx, job{t, m, progress}, req)
				return err
			})
			return result, err
		})
		if err != nil {
			log.Warn("job failed", "cause", err)
		} else {
			log.Info("job done", "took", time.Since(started).Round(time.Millisecond))
		}
		return nil
	}
}

// stream writes work's progress and then its outcome, one JSON object a line,
// and returns its error. Work never waits for the client to read.
func stream[Result any](ctx context.Context, w http.ResponseWriter, work func(context.Context, mover.Progress) (Result, error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	w.Header().Set("Content-Type", "application/x-ndjson")
	control := http.NewResponseController(w)
	send := func(e event[Result]) {
		if errors.Join(control.SetWriteDeadline(time.Now().Add(ioTimeout)), json.NewEncoder(w).Encode(e), control.Flush()) != nil {
			cancel()
		}
	}

	var (
		latest atomic.Pointer[Progress]
		result Result
		done   = make(chan error, 1)
	)
	sent, sentAt := &Progress{Stage: "starting"}, time.Now()
	latest.Store(sent)
	send(event[Result]{Progress: sent})
	go func() {
		var err error
		result, err = work(ctx, func(stage string, done, total int64) { latest.Store(&Progress{stage, done, total}) })
		if ctx.Err() != nil { // even without an error: a cancelled job takes every node for unavailable
			err = fmt.Errorf("the job was stopped (%w): run it again to carry on", context.Cause(ctx))
		}
		done <- err
	}()

	tick := time.NewTicker(progressEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			if p := latest.Load(); p != sent || time.Since(sentAt) >= heartbeat {
				sent = p
				sentAt = time.Now()
				send(event[Result]{Progress: p})
			}
		case err := <-done:
			if err != nil {
				send(event[Result]{Error: err.Error()})
			} else {
				send(event[Result]{Result: &result})
			}
			return err
		}
	}
}
