package main

import (
	"regexp"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/twemtest"
)

func TestTheSameTrafficGivesNutcrackersStats(t *testing.T) {
	rig, theirs, ours := proxytest.New(t, 3), redistest.FreeAddr(t), redistest.FreeAddr(t)
	rig.Config.Servers[0].Name = "n10"
	conf := func(listen string) string {
		return ringText("idle", redistest.FreeAddr(t), rig) + "  preconnect: true\n" + ringText("alpha", listen, rig) + "  hash: md5\n"
	}
	nutcracker := twemtest.Start(t, conf(theirs), theirs)
	p := startProxy(t, conf(ours), nil, "--threads", "1")
	proxytest.Dial(t, ours).Close() // as Start did, to see whether nutcracker listens
	var clients []*proxytest.Conn
	for _, addr := range []string{theirs, ours} {
		fill(t, addr, 300)
		verify(t, addr, 200)
		clients = append(clients, proxytest.Dial(t, addr))
	}

	clocks := regexp.MustCompile(`("uptime":|"timestamp":)\d+`)
	var got, want string
	defer func() { t.Logf("\ngot  %swant %s", got, want) }()
	redistest.Eventually(t, "the same stats, byte for byte", func() bool {
		for _, c := range clients {
			c.Want("PING", "+PONG") // nutcracker publishes its counters only after an event
		}
		got, want = twemtest.ReadStats(t, p.statsAddr), twemtest.ReadStats(t, nutcracker.StatsAddr)
		return clocks.ReplaceAllString(got, "$1") == clocks.ReplaceAllString(want, "$1")
	})
}
