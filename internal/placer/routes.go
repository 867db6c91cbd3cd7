package placer

import (
	_ "embed" // for the OpenAPI file
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
)

//go:embed openapi.yaml
var openAPI []byte

type route struct {
	pattern string
	query   []string
	handle  func(call) error
}

var api = []route{
	{"GET /v1/hosts", []string{"after", "limit"}, listHosts},
	{"PUT /v1/hosts/{name}", nil, putHost},
	{"GET /v1/hosts/{name}", nil, getHost},
	{"DELETE /v1/hosts/{name}", nil, deleteHost},
	{"POST /v1/hosts/{name}/cordon", nil, cordon(true)},
	{"POST /v1/hosts/{name}/uncordon", nil, cordon(false)},
	{"POST /v1/hosts/{name}/drain", nil, drain},
	{"GET /v1/vms", []string{"after", "limit", "host"}, listVMs},
	{"PUT /v1/vms/{id}", nil, putVM},
	{"GET /v1/vms/{id}", nil, getVM},
	{"DELETE /v1/vms/{id}", nil, deleteVM},
	{"POST /v1/batch", nil, batch},
	{"POST /v1/rebalance", nil, rebalance},
	{"GET /v1/moves", []string{"after", "limit"}, listMoves},
	{"POST /v1/moves/{id}/confirm", nil, endMove(true)},
	{"POST /v1/moves/{id}/cancel", nil, endMove(false)},
	{"GET /v1/stats", nil, stats},
}

// open returns the routes that need no token.
func (s *Server) open() map[string]http.HandlerFunc {
	return map[string]http.HandlerFunc{
		"GET /healthz": func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") },
		"GET /readyz":  s.readyz,
		"GET /metrics": promhttp.HandlerFor(s.engine.metrics.registry, promhttp.HandlerOpts{}).ServeHTTP,
		"GET /openapi.yaml": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/yaml")
			_, _ = w.Write(openAPI)
		},
	}
}

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	for pattern, handler := range s.open() {
		mux.Handle(pattern, handler)
	}
	methods := map[string][]string{}
	for _, rt := range api {
		mux.Handle(rt.pattern, s.serve(rt))
		method, path, _ := strings.Cut(rt.pattern, " ")
		methods[path] = append(methods[path], method)
	}
	// The mux would answer these itself, but not in JSON.
	for path, allowed := range methods {
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			fail(w, refuse(http.StatusMethodNotAllowed, "%s takes %s", path, strings.Join(allowed, ", ")))
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		fail(w, refuse(http.StatusNotFound, "no such route: /openapi.yaml lists them"))
	})
	return mux
}

func (s *Server) serve(rt route) http.HandlerFunc {
	m := s.engine.metrics
	return func(w http.ResponseWriter, r *http.Request) {
		start, c := time.Now(), call{&statusWriter{ResponseWriter: w}, r, s.engine}
		err := s.check(w, r, rt)
		if err == nil {
			err = rt.handle(c)
		}
		if err != nil {
			fail(c.w, err)
		}
		m.requests.WithLabelValues(rt.pattern, strconv.Itoa(c.w.status)).Inc()
		m.seconds.WithLabelValues(rt.pattern).Observe(time.Since(start).Seconds())
	}
}

// check looks at all of a request but its body.
func (s *Server) check(w http.ResponseWriter, r *http.Request, rt route) error {
	if status, reason := s.guard.Check(w, r); status == http.StatusUnauthorized {
		return refuse(status, "the token is missing or wrong: send the placer's %s as Authorization: Bearer TOKEN", TokenVariable)
	} else if status != http.StatusOK {
		return refuse(status, "%s", reason)
	}
	for _, field := range []string{"name", "id"} {
		if value := r.PathValue(field); value != "" {
			if err := checkID(field, value); err != nil {
				return invalid(err)
			}
		}
	}
	return checkQuery(r, rt.query)
}

func (s *Server) readyz(w http.ResponseWriter, r *http.Request) {
	if _, err := ask(r.Context(), s.engine, false, func(*txn) (struct{}, error) { return struct{}{}, nil }); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// statusWriter remembers the status, for the metrics.
type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

// fail answers a Failure with its status, and any other error with a 503.
func fail(w http.ResponseWriter, err error) {
	failure, ok := errors.AsType[*Failure](err)
	if !ok {
		failure = refuse(http.StatusServiceUnavailable, "%v", err)
		w.Header().Set("Retry-After", "1")
	}
	reply(w, failure.status, failure)
}

func reply[Body any](w http.ResponseWriter, status int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
}
