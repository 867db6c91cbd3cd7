package main

import (
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/placer"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// put returns the reply's status, or 0 if there is none.
func put(url, token, body string) int {
	req, err := http.NewRequest(http.MethodPut, url, strings.NewReader(body))
	if err != nil {
		return 0
	}
	req.Header.Set("Authorization", "Bearer "+token)
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0
	}
	res.Body.Close()
	return res.StatusCode
}

func TestPlacerServesUntilASignal(t *testing.T) {
	addr := redistest.FreeAddr(t)
	p := spawn(t, []string{placer.TokenVariable + "=secret\n"}, "placer", "--listen", addr, "--redis", redistest.Start(t).URL())
	p.await("placer listening")
	for token, want := range map[string]int{"secret": http.StatusCreated, "other": http.StatusUnauthorized} {
		if got := put("http://"+addr+"/v1/hosts/h", token, `{"capacity":{"cpu":1}}`); got != want {
			t.Errorf("with the token %q: %d, want %d", token, got, want)
		}
	}
	p.signal(syscall.SIGTERM)
	p.exits(0)
}

func TestPlacerRefusesToStart(t *testing.T) {
	free, locked := redistest.FreeAddr(t), redistest.Start(t, "--requirepass", "secret")
	evicting := redistest.Start(t, "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
	for want, args := range map[string][]string{
		"--redis URL":            {"--listen", free},
		"want HOST:PORT":         {"--listen", "80", "--redis", locked.URL()},
		"already in use":         {"--listen", locked.Addr, "--redis", locked.URL()},
		placer.TokenVariable:     {"--listen", strings.TrimPrefix(free, "127.0.0.1"), "--redis", locked.URL()},
		"Redis URL: .*redis://H": {"--listen", free, "--redis", locked.Addr},
		"NOAUTH":                 {"--listen", free, "--redis", "redis://" + locked.Addr},
		"set noeviction":         {"--listen", free, "--redis", evicting.URL()},
	} {
		spawn(t, []string{placer.TokenVariable + "="}, append([]string{"placer"}, args...)...).exits(1, want)
	}
}
