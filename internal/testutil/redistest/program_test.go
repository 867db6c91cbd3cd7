package redistest

import (
	"strconv"
	"strings"
	"testing"
)

func TestServersAreUsedInTurn(t *testing.T) {
	t.Setenv(serverVariable, "redis-server --databases 3, redis-server --databases 5")
	databases := func(s *Server) string {
		return s.Client.ConfigGet(t.Context(), "databases").Val()["databases"]
	}
	first := Start(t)
	t.Run("another test", func(t *testing.T) { Start(t) })
	twin := StartLike(t, first)
	second := Start(t)
	third := Start(t)
	got := databases(first) + databases(twin) + databases(second) + databases(third)
	if got != "3353" && got != "5535" {
		t.Errorf("the servers have %s databases, want only the third to differ", got)
	}
	if got := databases(Start(t, "--databases", "7")); got != "7" {
		t.Errorf("%s databases, want the test's own argument to win", got)
	}
}

func TestBadServerVariable(t *testing.T) {
	t.Parallel()
	for value, want := range map[string]string{
		"no-such-server":            "not found",
		"/no/such/server":           "no such file",
		"src/redis-server":          "absolute path",
		"redis-server,":             "empty",
		"redis-server redis-server": "comma",
	} {
		_, err := parsePrograms(value)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), serverVariable+"="+strconv.Quote(value)) {
			t.Errorf("%q: error = %v, want the variable and %q", value, err, want)
		}
	}
	_, err := program{"redis-server", []string{"--no-such-option", "1"}}.start(nil)
	if err == nil || !strings.Contains(err.Error(), serverVariable) || !strings.Contains(err.Error(), "no-such-option") {
		t.Errorf("error = %v, want the variable and the option", err)
	}
}
