package e2e

import (
	"testing"
	"time"
)

func TestCheckerCatchesAMoveWithoutFencing(t *testing.T) {
	t.Parallel()
	found := moveBehindAProxysBack(t, true).violations(t)
	if len(found) == 0 {
		t.Fatal("the checker passed a history with stale reads")
	}
	t.Logf("%d cells are not linearizable, among them:\n%s", len(found), found[0])
}

func TestFencingStopsAProxyThatMissedAMove(t *testing.T) {
	t.Parallel()
	wantLinearizable(t, moveBehindAProxysBack(t, false))
}

func TestAFencedProxyReadsSealsThatSpellItsDirectoryOtherwise(t *testing.T) {
	t.Parallel()
	f := newFleet(t, 2, 0)
	f.Config.UnitBits = 16
	informed, deaf := f.spec(0), f.spec(1)
	informed.Patience, informed.LeaseTTL = 100*time.Millisecond, hang
	link := f.relayed(&deaf)
	operator := f.start(informed)[0] // first, so that the seals have its spelling
	fenced := f.start(deaf)[0]
	fenced.insist([][]string{{"SET", "key", "old"}})
	link.Cut()
	for _, n := range f.servers { // one of them is not its home
		operator.run(Job{Verb: "move", Key: "key", Node: n})
	}
	operator.insist([][]string{{"SET", "key", "new"}})
	if got := fenced.insist(each("GET", []string{"key"}))[0]; got != replyValue("new") {
		t.Errorf("the fenced proxy reads %q", got)
	}
}

// moveBehindAProxysBack drains a node while one proxy has every entry cached
// and cannot hear the directory. Then both proxies are used.
func moveBehindAProxysBack(t *testing.T, noFence bool) *history {
	f := newFleet(t, 2, 0)
	informed, deaf := f.spec(0), f.spec(1)
	informed.Patience, informed.LeaseTTL, informed.NoFence = 100*time.Millisecond, hang, noFence
	link := f.relayed(&deaf)
	proxies := f.start(informed, deaf)
	clients := []*client{{addr: proxies[0].addr}, {addr: proxies[1].addr}}
	defer clients[0].close()
	defer clients[1].close()

	h := newHistory()
	var cells []cell
	for id := range 20 {
		c := newCell(id)
		cells = append(cells, c)
		h.perform(clients[1], 1, c, set(c, text, id))
		h.perform(clients[1], 1, c, incr(c))
	}
	link.Cut()
	proxies[0].run(Job{Verb: "drain", Node: f.servers[0]})
	for id, c := range cells {
		h.perform(clients[0], 0, c, set(c, text, len(cells)+id))
		h.perform(clients[1], 1, c, get(c, text))
		h.perform(clients[1], 1, c, incr(c))
	}
	h.readAll(proxies[0], 0, cells)
	return h
}
