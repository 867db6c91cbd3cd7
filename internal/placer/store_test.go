package placer

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// Stores like this one exist. If this test must change, so must the format's number.
func TestOpensFormat1(t *testing.T) {
	server, ctx := redistest.Start(t), t.Context()
	const prefix = "ideaproxy-placer:{fleet}:"
	r := server.Client
	r.HSet(ctx, prefix+"meta", "format", "1", "head", "3-77")
	r.HSet(ctx, prefix+"records",
		"host\ta", `{"capacity":{"cpu":10},"reserved":{"cpu":2},"overcommit":{"cpu":1.5},"labels":{"rack":"r1","ssd":"yes"},"cordoned":true}`,
		"host\tb", `{"capacity": {"cpu": 8}, "labels": {"rack": "r2", "ssd": "yes"}}`,
		"vm\tv", `{"host":"a","moving_to":"b","resources":{"cpu":3},"requires":{"ssd":"yes"},"group":{"name":"g","rule":"anti-affinity","per":"rack","max":1}}`)
	r.HSet(ctx, prefix+"counters",
		"vms\ta", 1, "use\ta\tcpu", 3, "pin\ta\track", 1, "pin\ta\tssd", 1,
		"vms\tb", 1, "use\tb\tcpu", 3, "pin\tb\track", 1, "pin\tb\tssd", 1,
		"group\tg", 2, "rule\tg\tanti-affinity\track\t1", 2, "domain\tg\tr1", 1, "domain\tg\tr2", 1)
	c := join(t, server.URL())
	c.audit()
	c.want(200, "GET /v1/hosts/a", "", `"cordoned":true,"usable":{"cpu":12},"used":{"cpu":3},"vms":1`)

	r.Do(ctx, "EVAL", `redis.call('HSET', KEYS[1], 'host\tc', ARGV[1])
		redis.call('XADD', KEYS[2], '4-5', 'previous', '3-77', 'changes', 'host\tc\n' .. ARGV[1] .. '\n')
		redis.call('HSET', KEYS[3], 'head', '4-5')`, 3, prefix+"records", prefix+"log", prefix+"meta", `{"capacity":{"gpu":1}}`)
	if _, at, err := load(ctx, store{r}); err != nil || at != "4-5" {
		t.Fatal(at, err)
	}
	var changed string
	if _, err := (store{r}).follow(ctx, "3-77", func(name, _ string) error { changed = name; return nil }); err != nil || changed != "host\tc" {
		t.Fatal(changed, err)
	}
	c.want(200, "POST /v1/moves/v/confirm", `{"to":"b"}`)
	c.want(204, "DELETE /v1/hosts/a", "")
	c.audit()
	const want = `{"host":"b","resources":{"cpu":3},"requires":{"ssd":"yes"},"group":{"name":"g","rule":"anti-affinity","per":"rack","max":1}}`
	if got := r.HGet(ctx, prefix+"records", "vm\tv").Val(); got != want {
		t.Errorf("wrote %s", got)
	}

	r.HIncrBy(ctx, prefix+"counters", "use\tb\tcpu", 1)
	if err := Audit(ctx, r); err == nil {
		t.Error("the audit missed a wrong counter")
	}
}

func TestRefusesWhatItCannotRead(t *testing.T) {
	server := redistest.Start(t)
	for want, damage := range map[string][]any{
		"format is 2":   {"HSET", metaKey, "format", 2},
		"lost the key":  {"DEL", metaKey},
		"no host":       {"HSET", recordsKey, "vm\tv", cpu(1, `"host":"gone"`)},
		"capacity.cpu:": {"HSET", recordsKey, "host\th", `{"capacity":{"cpu":-1}}`},
	} {
		server.Client.FlushAll(t.Context())
		join(t, server.URL()).host("h", 1, "r")
		server.Client.Do(t.Context(), damage...)
		if _, _, err := load(t.Context(), store{server.Client}); !errors.Is(err, errRefused) || !strings.Contains(err.Error(), want) {
			t.Errorf("after %v: %v", damage, err)
		}
	}
}

func TestRetryAfterALostReplyPlacesOnce(t *testing.T) {
	server := redistest.Start(t)
	relay := redistest.NewRelay(t, server.Addr)
	c := join(t, "redis://"+relay.Addr)
	c.host("h0", 4, "r")
	c.host("h1", 4, "r")

	// Deciding comes after the round's catch-up, so only the commit's reply is held.
	outcome := make(chan error)
	go func() {
		_, err := ask(context.Background(), c.server.engine, false, func(t *txn) ([]VM, error) {
			relay.HoldReplies()
			return t.place([]Request{{"a", VMSpec{Resources: Amounts{"cpu": 1}}}})
		})
		outcome <- err
	}()
	redistest.Eventually(t, "the commit", func() bool { return server.Client.HExists(t.Context(), recordsKey, "vm\ta").Val() })
	relay.Cut()
	if err := <-outcome; err == nil {
		t.Fatal("a commit without a reply succeeded")
	}
	c.want(503, "PUT /v1/vms/a", cpu(1), `"code":"unavailable"`)
	c.want(503, "GET /readyz", "")
	c.want(200, "GET /healthz", "")
	relay.Heal()
	c.awaitReady()
	c.want(200, "PUT /v1/vms/a", cpu(1))
	c.want(200, "GET /v1/stats", "", `"vms":1`, `"used":1`)
	c.audit()
}

func (c client) awaitReady() {
	redistest.Eventually(c.t, "/readyz", func() bool {
		status, _ := c.do("GET /readyz", "")
		return status == 200
	})
}

func TestLoadsAgainWhenTheLogDoesNotLeadOn(t *testing.T) {
	for name, lose := range map[string]func(*redistest.Server, client){
		"trimmed": func(s *redistest.Server, other client) {
			other.want(204, "DELETE /v1/hosts/old", "")
			s.Client.XTrimMaxLen(t.Context(), logKey, 0)
		},
		"lost and rewritten to the same length": func(s *redistest.Server, _ client) { s.Client.FlushAll(t.Context()) },
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t)
			relay := redistest.NewRelay(t, server.Addr)
			c, other := join(t, "redis://"+relay.Addr), join(t, server.URL())
			c.host("old", 1, "r")
			c.want(200, "GET /v1/hosts/old", "")
			relay.Cut()
			lose(server, other)
			other.host("new", 1, "r")
			relay.Heal()
			c.awaitReady()
			c.want(200, "GET /v1/hosts", "", `^{"items":\[{"name":"new"[^]]*"vms":0}\]`)
			c.want(404, "GET /v1/hosts/old", "")
		})
	}
}

func TestStartsBeforeRedis(t *testing.T) {
	server := redistest.Start(t)
	server.Kill()
	c := join(t, server.URL())
	c.want(503, "GET /v1/stats", "", "redis")
	server.Restart()
	c.awaitReady()
	c.host("h", 1, "r")
}

func TestFullRedisWritesNothingButReleases(t *testing.T) {
	server := redistest.Start(t)
	c := join(t, server.URL())
	c.host("h", 4, "r")
	c.place("a", cpu(1))
	server.Client.ConfigSet(t.Context(), "maxmemory", "1")
	c.want(503, "PUT /v1/vms/b", cpu(1), "OOM")
	c.want(204, "DELETE /v1/vms/a", "")
	c.want(200, "GET /v1/stats", "", `"vms":0`)
	c.audit()
}

func TestOnRedisCluster(t *testing.T) {
	c := join(t, redistest.StartCluster(t).URL())
	c.host("h", 1, "r")
	c.place("a", cpu(1))
	c.audit()
}
