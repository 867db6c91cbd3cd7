package placer

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// Each case decides on a fleet that misses one request, as a placer does that loses a race.
func TestCommitChecksEveryHardRule(t *testing.T) {
	placeOn := func(host string, g Group) func(*txn) error {
		return func(t *txn) error {
			t.admit("mine", vmRecord{Host: host, VMSpec: VMSpec{Resources: Amounts{"cpu": 2}, Group: g}}, t.hosts[host])
			return nil
		}
	}
	change := func(cpu int64, rack string) func(*txn) error {
		return func(t *txn) error {
			return t.putHost("a", HostSpec{Capacity: Amounts{"cpu": cpu}, Labels: Labels{"rack": rack}})
		}
	}
	const vm, onA = "PUT /v1/vms/theirs", `"requires":{"rack":"ra"}`
	member := func(rule string) string { return cpu(1, onA, `"group":{"name":"g","rule":"`+rule+`"}`) }
	server := redistest.Start(t)
	for name, c := range map[string]struct {
		request, body string
		decide        func(*txn) error
		holds         bool
	}{
		"room for both": {vm, cpu(2, onA), placeOn("a", Group{}), true},
		"capacity":      {vm, cpu(3, onA), placeOn("a", Group{}), false},
		"same id":       {"PUT /v1/vms/mine", cpu(2, onA), placeOn("b", Group{}), false},
		"cordon":        {"POST /v1/hosts/a/cordon", "", placeOn("a", Group{}), false},
		"host gone":     {"DELETE /v1/hosts/a", "", placeOn("a", Group{}), false},
		"apart":         {vm, member(AntiAffinity), placeOn("a", Group{"g", AntiAffinity, "", 1}), false},
		"apart, kept":   {vm, member(AntiAffinity), placeOn("b", Group{"g", AntiAffinity, "", 1}), true},
		"together":      {vm, member(Affinity), placeOn("b", Group{"g", Affinity, "", 0}), false},
		"another rule":  {vm, member(Affinity), placeOn("b", Group{"g", AntiAffinity, "", 1}), false},
		"shrink":        {vm, cpu(3, onA), change(2, "ra"), false},
		"relabel":       {vm, cpu(1, onA), change(4, "rc"), false},
		"delete host":   {vm, cpu(1, onA), func(t *txn) error { return t.deleteHost("a") }, false},
	} {
		t.Run(name, func(t *testing.T) {
			server.Client.FlushAll(t.Context())
			other, s := join(t, server.URL()), store{server.Client}
			other.host("a", 4, "ra")
			other.host("b", 4, "rb")
			stale, _, err := load(t.Context(), s)
			if status, text := other.do(c.request, c.body); err != nil || status/100 != 2 {
				t.Fatal(err, text)
			}
			mine := &txn{fleet: stale}
			if err := c.decide(mine); err != nil {
				t.Fatal(err)
			}
			if held, err := s.commit(t.Context(), []*txn{mine}); err != nil || held[0] != c.holds {
				t.Errorf("held: %v, %v", held, err)
			}
			other.audit()
		})
	}
}

func TestAnAnswerThatRestsOnALostWriteIsDecidedAgain(t *testing.T) {
	var decisions []decision
	for _, writes := range []bool{false, true, false, true} {
		decisions = append(decisions, decision{job: &job{done: make(chan error, 1)}, txn: &txn{}, writes: writes})
	}
	again := (&engine{metrics: newMetrics()}).answer(decisions, []bool{false, true})
	if len(again) != 2 || again[0] != decisions[1].job || again[1] != decisions[2].job {
		t.Errorf("again: %v of %v", again, decisions)
	}
}

func TestPlacersFillTheHostsExactly(t *testing.T) {
	url := redistest.Start(t).URL()
	placers := []client{join(t, url), join(t, url), join(t, url)}
	for i := range 5 {
		placers[0].host(fmt.Sprint("h", i), 20, "r")
	}
	var clients sync.WaitGroup
	var mu sync.Mutex
	statuses := map[int]int{}
	for i := range 240 {
		clients.Go(func() {
			status, _ := placers[i%3].do(fmt.Sprint("PUT /v1/vms/vm", i/2), cpu(1))
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
	}
	clients.Wait()
	if statuses[201] != 100 || statuses[200] != 100 || statuses[409] != 40 {
		t.Errorf("120 VMs asked for twice, with room for 100: %v", statuses)
	}
	placers[0].audit()
}

func randomRequest(random *rand.Rand) (request, body string) {
	host, id := fmt.Sprint("h", random.IntN(6)), fmt.Sprint("b", random.IntN(30))
	rules := []string{`"affinity"`, `"affinity","per":"rack"`, `"anti-affinity"`, `"anti-affinity","per":"rack","max":2`}
	vm := func() string {
		if random.IntN(3) == 0 {
			return cpu(1 + random.IntN(3))
		}
		return cpu(1+random.IntN(3), fmt.Sprintf(`"group":{"name":"g%d","rule":%s}`, random.IntN(6), rules[random.IntN(4)]))
	}
	requests := [][2]string{
		{"PUT /v1/hosts/" + host, fmt.Sprintf(`{"capacity":{"cpu":%d},"labels":{"rack":"r%d"}}`, 4+random.IntN(8), random.IntN(3))},
		{"DELETE /v1/hosts/" + host}, {"POST /v1/hosts/" + host + "/drain"}, {"POST /v1/rebalance"},
		{"POST /v1/hosts/" + host + "/uncordon"}, {"POST /v1/hosts/" + host + "/uncordon"},
		{"PUT /v1/vms/" + id, vm()}, {"PUT /v1/vms/" + id, vm()}, {"POST /v1/batch", batchOf(vm(), vm())},
		{"DELETE /v1/vms/" + id}, {"DELETE /v1/vms/" + id},
		{"POST /v1/moves/" + id + "/confirm", `{"to":"` + host + `"}`}, {"POST /v1/moves/" + id + "/cancel", `{"to":"` + host + `"}`},
	}
	chosen := requests[random.IntN(len(requests))]
	return chosen[0], chosen[1]
}

func TestRandomRequestsKeepEveryRule(t *testing.T) {
	url := redistest.Start(t).URL()
	placers := []client{join(t, url), join(t, url)}
	for round := range uint64(20) {
		var clients sync.WaitGroup
		for i := range uint64(8) {
			clients.Go(func() {
				random := rand.New(rand.NewPCG(round, i))
				for range 20 {
					request, body := randomRequest(random)
					if status, text := placers[i%2].do(request, body); status/100 != 2 && status != 404 && status != 409 {
						t.Errorf("%s %s: %d %s", request, body, status, text)
					}
				}
			})
		}
		clients.Wait()
		placers[0].audit()
	}
	fresh := join(t, url)
	for _, request := range []string{"GET /v1/hosts", "GET /v1/vms", "GET /v1/moves"} {
		want := fresh.want(200, request, "")
		for _, p := range placers {
			if got := p.want(200, request, ""); got != want {
				t.Errorf("a placer has drifted:\n%s%s", got, want)
			}
		}
	}
	if text := fresh.want(200, "GET /v1/stats", ""); strings.Contains(text, `"vms":0`) {
		t.Error("nothing was placed: ", text)
	}
}

func TestADrainThatMissesAVMDoesNotCommit(t *testing.T) {
	c := start(t)
	c.host("a", 4, "r")
	c.place("x", cpu(1))
	c.place("y", cpu(1))
	c.host("b", 4, "r")
	s := c.server.engine.store
	f, _, err := load(t.Context(), s)
	if err != nil {
		t.Fatal(err)
	}
	// An earlier txn of the round takes x off the host, and is lost.
	lost, mine := &txn{fleet: f}, &txn{fleet: f}
	lost.writeVM("x", nil)
	plan, _ := mine.drain("a")
	if held, err := s.commit(t.Context(), []*txn{mine}); err != nil || held[0] {
		t.Errorf("the plan %v held: %v, %v", plan, held, err)
	}
}
