package proxy_test

import (
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/stats"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
)

func TestTheHottestAndBiggestKeys(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	p.Fill(0, 200)
	c, long := p.Dial(), strings.Repeat("k", 1000)
	c.Send("SET", "hot\n", "v")
	c.Send("SET", long, strings.Repeat("x", 100_000))
	c.Send("SETRANGE", "grown", "300000", "x") // large only when it is read
	for range 3 {
		c.Receive()
	}
	for _, c := range []*proxytest.Conn{c, p.Dial()} { // one on each loop
		for range 500 {
			c.Send("GET", "hot\n")
		}
		for range 500 {
			c.Expect("$1\r\n")
		}
	}
	for range 50 {
		c.Want("GET grown", "$300001")
	}

	keys := p.Keys()
	if got := keys.Hottest[0]; got.Key != `"hot\n"` || got.Node != proxytest.Name(rig.Holders("hot\n")[0]) || got.Rate <= 0 || got.Rate > 1500 {
		t.Errorf("the hottest are %+v", keys.Hottest)
	}
	grown := stats.BigKey{Key: "grown", Node: proxytest.Name(rig.Holders("grown")[0]), Bytes: 300_012}
	cut := stats.BigKey{Key: `"` + long[:stats.MaxKeyShown] + `"...`, Bytes: 101_033}
	if got := keys.Biggest; len(got) != stats.TopKeys || got[0] != grown || got[1] != cut {
		t.Errorf("the biggest are %+v", got)
	}
	if s := p.Stats(); s.Requests != 1253 || s.Errors != 0 {
		t.Errorf("%d requests, %d errors", s.Requests, s.Errors)
	}
}
