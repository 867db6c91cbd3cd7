package main

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestMetricsAndJSONLogs(t *testing.T) {
	t.Parallel()
	addr := redistest.FreeAddr(t)
	p := startProxy(t, poolText("alpha", addr, proxytest.New(t, 1)), nil, "--log-format", "json", "--max-buffer-mib", "64")
	fill(t, addr, 10)
	res, err := http.Get("http://" + p.adminAddr + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	text, _ := io.ReadAll(res.Body)
	for _, want := range []string{`ideaproxy_requests_total{command="set",pool="alpha"} 10`, "ideaproxy_buffer_limit_bytes 6.7108864e+07"} {
		if !strings.Contains(string(text), want+"\n") {
			t.Errorf("no %s in:\n%s", want, text)
		}
	}
	c := proxytest.Dial(t, addr)
	_, _ = io.WriteString(c.Conn, "*1\r\n$100000000\r\n"+strings.Repeat("x", 70<<20)) // it may be closed before the end
	p.await(`"msg":"buffers are short.*"pool":"alpha"`)

	p.signal(syscall.SIGTERM)
	for line := range strings.Lines(p.exits(0).stderr.String()) {
		var event struct{ Time, Level, Msg string }
		if err := json.Unmarshal([]byte(line), &event); err != nil || event.Time == "" || event.Level == "" || event.Msg == "" {
			t.Errorf("%q: %v", line, err)
		}
	}
}
