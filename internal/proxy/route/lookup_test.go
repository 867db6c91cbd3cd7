package route

import (
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/proxy/backend"
	"github.com/ideaproxy/ideaproxy/internal/proxy/flow"
)

func TestALookUpTakesInThePipelineBehindItsCommand(t *testing.T) {
	p, err := pool.New(config.Pool{Name: "alpha", Distribution: "modula", HashTag: "{}", UnitBits: 64}, pool.Options{}) // never started
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	q := lookups{backends: backend.NewSet(nil, p, nil, nil)}
	for name, c := range map[string]struct {
		covered, left string
		units         int
	}{
		"each unit once":        {"GET a\r\nMSET a 1 {t}b 2 {t}c 3\r\nPING\r\n", "", 2},
		"no key of a wrong one": {"GET a b\r\nNOSUCH c\r\n", "", 0},
		"up to a transaction":   {"GET a\r\n", "MULTI\r\nSET b 1\r\n", 1},
		"up to a part of one":   {"GET a\r\n", "*2\r\n$3\r\nGET\r\n", 1},
		"one window of reads":   {strings.Repeat("GET a\r\n", flow.MaxDepth-1), "GET b\r\n", 1},
		"more of writes":        {strings.Repeat("SET a 1\r\n", aheadCommands-1), "SET b 1\r\n", 1},
	} {
		var b pool.Batch
		if covered := q.addAhead(&b, []byte(c.covered+c.left)); covered != len(c.covered) || b.Len() != c.units {
			t.Errorf("%s: %d units in %d bytes, want %d in %d", name, b.Len(), covered, c.units, len(c.covered))
		}
	}
}
