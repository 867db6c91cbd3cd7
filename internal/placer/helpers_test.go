package placer

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// client talks to one placer.
type client struct {
	t      *testing.T
	url    string
	server *Server
}

func startWith(t *testing.T, o Options) client {
	t.Helper()
	listener, err := net.Listen("tcp", redistest.FreeAddr(t))
	if err != nil {
		t.Fatal(err)
	}
	o.Logger = slog.New(slog.DiscardHandler)
	s, err := Start(t.Context(), listener, o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		http.DefaultClient.CloseIdleConnections()
		s.Close()
	})
	return client{t, "http://" + listener.Addr().String(), s}
}

func join(t *testing.T, url string) client { return startWith(t, Options{Redis: url}) }

func start(t *testing.T) client { return join(t, redistest.Start(t).URL()) }

func (c client) audit() {
	c.t.Helper()
	if err := Audit(c.t.Context(), c.server.engine.store.client); err != nil {
		c.t.Error(err)
	}
}

// do sends "METHOD PATH", with headers as name and value.
func (c client) do(request, body string, headers ...string) (int, string) {
	method, path, _ := strings.Cut(request, " ")
	req, err := http.NewRequest(method, c.url+path, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	for ; len(headers) > 0; headers = headers[2:] {
		req.Header.Set(headers[0], headers[1])
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer res.Body.Close()
	text, _ := io.ReadAll(res.Body)
	return res.StatusCode, string(text)
}

// want checks the status, and that the reply matches each pattern.
func (c client) want(status int, request, body string, patterns ...string) string {
	c.t.Helper()
	got, text := c.do(request, body)
	ok := got == status
	for _, pattern := range patterns {
		ok = ok && regexp.MustCompile(pattern).MatchString(text)
	}
	if !ok {
		c.t.Fatalf("%.200s %.200s: %d %s, want %d %q", request, body, got, text, status, patterns)
	}
	return text
}

func (c client) host(name string, cpu int, rack string) {
	c.t.Helper()
	c.want(201, "PUT /v1/hosts/"+name, fmt.Sprintf(`{"capacity":{"cpu":%d},"labels":{"rack":%q}}`, cpu, rack))
}

// place returns the host of a new VM.
func (c client) place(id, body string) string {
	c.t.Helper()
	return parse[VM](c.t, c.want(201, "PUT /v1/vms/"+id, body)).Host
}

// cpu is the body of a VM, with more fields if any.
func cpu(n int, more ...string) string {
	return "{" + strings.Join(append(more, fmt.Sprintf(`"resources":{"cpu":%d}`, n)), ",") + "}"
}

func parse[Body any](t *testing.T, text string) (body Body) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &body); err != nil {
		t.Fatal(err)
	}
	return body
}
