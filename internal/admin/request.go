package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy"
)

// handler answers an error in JSON: a refusal with its status, any other with 503.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if err == nil {
		return
	}
	status := http.StatusServiceUnavailable
	if refused, ok := errors.AsType[*statusError](err); ok {
		status = refused.status
	}
	reply(w, status, errorBody{err.Error()})
}

type statusError struct {
	status int
	text   string
}

func (r *statusError) Error() string { return r.text }

func refuse(status int, format string, args ...any) error {
	return &statusError{status, fmt.Sprintf(format, args...)}
}

func reply[Body any](w http.ResponseWriter, status int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
}

// target is what a request's query names.
type target struct {
	pool *pool.Pool
	key  string
}

// The query parameters of a route that is about a whole pool, and of one that is about a key.
var (
	poolParams = []string{"pool"}
	keyParams  = []string{"pool", "key"}
)

// target reads a query that must come down to one pool.
func (s *Server) target(r *http.Request, params []string) (target, error) {
	servers, key, err := s.readQuery(r, params)
	if err != nil {
		return target{}, err
	}
	if len(servers) != 1 {
		return target{}, refuse(http.StatusBadRequest, "name a pool with --pool or ?pool=: this proxy has %s", strings.Join(s.poolNames(), ", "))
	}
	return target{servers[0].Pool(), key}, nil
}

// readQuery returns the server of the pool that a query names, or all if it names none, and the query's key.
func (s *Server) readQuery(r *http.Request, params []string) (servers []*proxy.Server, key string, err error) {
	query, err := parseQuery(r, params)
	if err != nil {
		return nil, "", err
	}
	servers = s.servers()
	if name := query.Get("pool"); name != "" {
		i := slices.IndexFunc(servers, func(server *proxy.Server) bool { return server.Pool().Config.Name == name })
		if i < 0 {
			return nil, "", refuse(http.StatusNotFound, "no pool named %q: this proxy has %s", name, strings.Join(s.poolNames(), ", "))
		}
		servers = servers[i : i+1]
	}
	return servers, query.Get("key"), nil
}

func (s *Server) poolNames() (names []string) {
	for _, server := range s.servers() {
		names = append(names, server.Pool().Config.Name)
	}
	return names
}

// parseQuery is strict, since a ?dry_run=true that went unnoticed would be a real run.
func parseQuery(r *http.Request, known []string) (url.Values, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "query: %v", err)
	}
	for name, values := range query {
		if !slices.Contains(known, name) {
			return nil, refuse(http.StatusBadRequest, "unknown parameter %q", name)
		}
		if len(values) > 1 {
			return nil, refuse(http.StatusBadRequest, "the parameter %q is given twice", name)
		}
	}
	switch {
	case slices.Contains(known, "key") && !query.Has("key"):
		return nil, refuse(http.StatusBadRequest, `the parameter "key" is missing`)
	case len(query.Get("key")) > maxKey:
		return nil, refuse(http.StatusBadRequest, "the key is over %d bytes", maxKey)
	}
	return query, nil
}

// decode reads the body to its end, after which net/http notices a client that leaves.
func decode[Request request](w http.ResponseWriter, r *http.Request) (req Request, err error) {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/json" {
		return req, refuse(http.StatusUnsupportedMediaType, "send Content-Type: application/json")
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return req, refuse(http.StatusRequestEntityTooLarge, "the body is over %d bytes", maxBody)
	}
	body = bytes.TrimSpace(body)
	if err != nil || !bytes.HasPrefix(body, []byte("{")) || !json.Valid(body) {
		return req, refuse(http.StatusBadRequest, "the body must be one JSON object, such as {}")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&req); err == nil {
		err = req.validate()
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := wrong.Field[strings.LastIndex(wrong.Field, ".")+1:] // without the Go type that embeds it
		return req, refuse(http.StatusBadRequest, "the field %q takes %s, not %s", field, wrong.Type, wrong.Value)
	}
	if err != nil {
		return req, refuse(http.StatusBadRequest, "%s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return req, nil
}
