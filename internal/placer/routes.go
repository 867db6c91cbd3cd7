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
	handle  func(*call) error
}

var api = []route{
	{"GET /v1/hosts", []string{"after", "limit"}, listHosts},
	{"PUT /v1/hosts/{name}", nil, withBody(putHost)},
	{"GET /v1/hosts/{name}", nil, getHost},
	{"DELETE /v1/hosts/{name}", nil, withBody(deleteHost)},
	{"POST /v1/hosts/{name}/cordon", nil, withBody(cordon(true))},
	{"POST /v1/hosts/{name}/uncordon", nil, withBody(cordon(false))},
	{"POST /v1/hosts/{name}/drain", nil, withBody(drain)},
	{"GET /v1/vms", []string{"after", "limit", "host"}, listVMs},
	{"PUT /v1/vms/{id}", nil, withBody(putVM)},
	{"GET /v1/vms/{id}", nil, getVM},
	{"DELETE /v1/vms/{id}", nil, withBody(deleteVM)},
	{"POST /v1/batch", nil, withBody(batch)},
	{"POST /v1/rebalance", nil, withBody(rebalance)},
	{"GET /v1/moves", []string{"after", "limit"}, listMoves},
	{"POST /v1/moves/{id}/confirm", nil, withBody(endMove(true))},
	{"POST /v1/moves/{id}/cancel", nil, withBody(endMove(false))},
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
		start := time.Now()
		c := &call{w: w, r: r, engine: s.engine, status: http.StatusOK}
		err := s.check(w, r, rt)
		if err == nil {
			err = rt.handle(c)
		}
		if err != nil {
			c.status = fail(w, err)
		}
		m.requests.WithLabelValues(rt.pattern, strconv.Itoa(c.status)).Inc()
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

// fail answers a Failure with its status, and any other error with a 503.
func fail(w http.ResponseWriter, err error) (status int) {
	failure, ok := errors.AsType[*Failure](err)
	if !ok {
		failure = refuse(http.StatusServiceUnavailable, "%v", err)
		w.Header().Set("Retry-After", "1")
	}
	reply(w, failure.status, failure)
	return failure.status
}

func reply[Body any](w http.ResponseWriter, status int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
}

// Failure is the body of every error.
type Failure struct {
	Text string `json:"error"`
	Code string `json:"code"`
	// With the code no_host: the VM, and how many hosts failed on each resource or rule.
	VM     string         `json:"vm,omitempty"`
	Failed map[string]int `json:"failed,omitempty"`

	status int
}

func (f *Failure) Error() string { return f.Text }

const codeNoHost = "no_host"

var codes = map[int]string{
	http.StatusBadRequest:            "invalid",
	http.StatusUnauthorized:          "denied",
	http.StatusForbidden:             "denied",
	http.StatusNotFound:              "not_found",
	http.StatusMethodNotAllowed:      "invalid",
	http.StatusConflict:              "conflict",
	http.StatusRequestEntityTooLarge: "limit",
	http.StatusUnprocessableEntity:   "limit",
	http.StatusServiceUnavailable:    "unavailable",
}

func refuse(status int, format string, args ...any) *Failure {
	return &Failure{Text: fmt.Sprintf(format, args...), Code: codes[status], status: status}
}

// invalid makes err, if there is one, a 400.
func invalid(err error) error {
	if err == nil {
		return nil
	}
	return refuse(http.StatusBadRequest, "%v", err)
}
