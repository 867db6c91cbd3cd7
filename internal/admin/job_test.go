package admin

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestAJobStopsAndCanBeRunAgain(t *testing.T) {
	for name, stop := range map[string]func(*Server, context.CancelFunc){
		"its client leaves":    func(_ *Server, leave context.CancelFunc) { leave() },
		"the proxy shuts down": func(s *Server, _ context.CancelFunc) { s.BeginShutdown() },
	} {
		t.Run(name, func(t *testing.T) {
			const keys = 4000
			rig := proxytest.New(t, 2)
			p := rig.Start()
			p.Fill(0, keys)
			s, c := start(t, "", p)
			ctx, leave := context.WithCancel(t.Context())
			defer leave()
			c.Progress = func(p Progress) {
				if p.Done > 0 {
					stop(s, leave)
				}
			}
			_, err := c.Drain(ctx, "n0", mover.MoveOptions{Rate: 100})
			wantError(t, err, "again to carry on")
			redistest.Eventually(t, "the job to end", func() bool { return len(s.jobs) == 0 })
			left := rig.Nodes[0].Keys()
			if left == 0 {
				t.Fatal("the drain ran to its end")
			}

			_, c = start(t, "", p)
			if report, err := c.Drain(t.Context(), "n0", mover.MoveOptions{}); err != nil || report.Moved != left {
				t.Fatalf("moved %d of the %d left: %v", report.Moved, left, err)
			}
			p.Verify(0, keys)
		})
	}
}

func TestJobsAreLimited(t *testing.T) {
	s, c := start(t, "", proxytest.New(t, 1).Start())
	for range maxJobs {
		s.jobs <- struct{}{}
	}
	_, err := c.Sweep(t.Context(), true)
	wantError(t, err, "jobs are running")
	<-s.jobs
	if _, err := c.Sweep(t.Context(), true); err != nil {
		t.Fatal(err)
	}
}

func clientOf(t *testing.T, h http.HandlerFunc) Client {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return Client{Addr: strings.TrimPrefix(server.URL, "http://")}
}

func TestProgressIsThrottled(t *testing.T) {
	heard := make(chan struct{})
	c := clientOf(t, func(w http.ResponseWriter, r *http.Request) {
		_ = stream(r.Context(), w, func(_ context.Context, progress mover.Progress) (mover.SweepReport, error) {
			for i := range int64(10_000) {
				progress("counting", i+1, 10_000)
			}
			<-heard
			return mover.SweepReport{Dropped: 7}, nil
		})
	})
	lines, started := 0, time.Now()
	c.Progress = func(p Progress) {
		if lines++; p.Done == 10_000 {
			close(heard)
		}
	}
	report, err := c.Sweep(t.Context(), false)
	if most := 1 + int(time.Since(started)/progressEvery); err != nil || report.Dropped != 7 || lines > most {
		t.Fatalf("%+v, %v after %d lines, want at most %d", report, err, lines, most)
	}
}

func TestAStreamWithoutAnOutcomeIsAFailure(t *testing.T) {
	for _, body := range []string{"", `{"progress":{"stage":"x","done":1}}` + "\n", `{"result":{"dropped":1`} {
		c := clientOf(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) })
		_, err := c.Sweep(t.Context(), false)
		wantError(t, err, "run the command again")
	}
}
