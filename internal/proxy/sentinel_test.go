package proxy_test

import (
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

const watched = "sentinel/" + redistest.MasterName

// watchedRig has n0 under a Sentinel, and a plain n1.
func watchedRig(t *testing.T, ca *redistest.CA) (*proxytest.Rig, *redistest.Sentinel) {
	t.Helper()
	group := ca.StartSentinel(t)
	rig := proxytest.Of(t, redistest.Start(t), group.Master(), ca.Start(t))
	rig.Config.Servers[0].Addr, rig.Config.Sentinels = watched, []string{group.Watcher.Addr}
	return rig, group
}

func awaitReplication(t *testing.T, group *redistest.Sentinel) {
	t.Helper()
	redistest.Eventually(t, "the replica to catch up", func() bool { return group.Replica().Keys() == group.Master().Keys() })
}

// awaitSuccessor waits until the proxy uses the group's new master as n0.
func awaitSuccessor(t *testing.T, rig *proxytest.Rig, p *proxytest.Proxy, group *redistest.Sentinel) {
	t.Helper()
	rig.Nodes[0] = group.Master()
	run := group.Master().Client.InfoMap(t.Context(), "server").Item("Server", "run_id")
	redistest.Eventually(t, "the new master to be open", func() bool {
		n := p.Pool().View().Nodes[0]
		return n.RunID == run && n.Open()
	})
}

func TestANodeIsFollowedWhenItsMasterDies(t *testing.T) {
	t.Parallel()
	ca := redistest.NewCA(t)
	rig, group := watchedRig(t, ca)
	rig.Config.NodeTLS = settings(ca, ca.Issue(time.Hour))
	rig.Config.Sentinels = append(rig.Config.Sentinels, redistest.FreeAddr(t)) // one is down
	rig.Config.AutoEjectHosts = true                                           // sooner than the failover
	restrict(t, group.Watcher, sentinelRights, "sp")
	rig.Config.SentinelLogin = config.Login{User: "ideaproxy", Password: "sp"}
	p := rig.Start()
	p.Fill(0, 200)
	awaitReplication(t, group)

	group.Failover()
	awaitSuccessor(t, rig, p, group)
	p.Verify(0, 200)
	p.Fill(200, 600)
	if counts := rig.Counts(); counts[0] < 250 {
		t.Errorf("the new master takes no keys: %v", counts)
	}
	if _, err := p.Drain(0, mover.MoveOptions{}); err != nil || rig.Nodes[1].Keys() != 600 {
		t.Fatal(err, rig.Counts())
	}
	p.Verify(0, 600)
	rig.AwaitLog("node has failed over")
}

func TestAnOldMasterThatLivesOnIsNotUsed(t *testing.T) {
	t.Parallel()
	rig, group := watchedRig(t, nil)
	first, second := rig.Start(), rig.Start()
	first.Fill(0, 200)
	for _, p := range []*proxytest.Proxy{first, second} { // each mover keeps a connection to the old master
		p.Dial().Want("FUNCTION FLUSH", "+OK")
	}
	awaitReplication(t, group)
	old, key := group.Master(), rig.KeyOn(0)
	listener := second.Dial()
	listener.Want("SUBSCRIBE news", "*3")
	tell(t, old, "ACL SETUSER default -slaveof -replicaof") // so the Sentinel cannot demote it, and close its clients

	group.Switch()
	redistest.Eventually(t, "the proxies to leave the old master", func() bool {
		return !strings.Contains(old.Client.ClientList(t.Context()).Val(), "name=ideaproxy/")
	})
	awaitSuccessor(t, rig, first, group)
	awaitSuccessor(t, rig, second, group)
	first.Dial().Want("SET "+key+" changed", "+OK")
	if got := old.Client.Get(t.Context(), key).Val(); got != key {
		t.Errorf("the old master was given %q", got)
	}
	first.Dial().Want("EVAL return(redis.call('publish','news','hello')) 1 "+key, ":1")
	listener.Expect("*3\r\n$7\r\nmessage")

	if _, err := second.Drain(0, mover.MoveOptions{}); err != nil || rig.Nodes[1].Keys() != 200 {
		t.Fatal(err, rig.Counts())
	}
	first.Dial().Want("GET "+key, proxytest.Bulk("changed"))
}

func TestAStaleSentinelIsNotBelieved(t *testing.T) {
	t.Parallel()
	rig, group := watchedRig(t, nil)
	group.Switch()
	rig.Nodes[0] = group.Master()
	impostor := redistest.Start(t)
	stale := group.Stale(impostor)
	rig.Config.Sentinels = []string{stale.Addr, group.Watcher.Addr}
	p := rig.Start()
	p.Fill(0, 100)

	// Nor when it is the only one left, nor is the master forgotten with none.
	for i, s := range []*redistest.Server{group.Watcher, stale} {
		s.Kill()
		rig.AwaitLog("a Sentinel does not answer.*" + s.Addr)
		if s != stale { // a name that it learns only now shows that it has been heard again
			tell(t, stale, "SENTINEL MONITOR later "+strings.Replace(redistest.Start(t).Addr, ":", " ", 1)+" 1")
			redistest.Eventually(t, "the stale Sentinel's next report", func() bool {
				return p.Pool().Operate(func(m *mover.Mover) error {
					return m.Add(t.Context(), store.Node{Name: "later", Addr: "sentinel/later", Weight: 1}, mover.AddOptions{DryRun: true})
				}) == nil
			})
		}
		tell(t, group.Master(), "CLIENT KILL TYPE normal")
		redistest.Eventually(t, "the loops to redial", func() bool {
			return strings.Count(group.Master().Client.ClientList(t.Context()).Val(), "/data/") == rig.Options.Threads
		})
		p.Fill(100*i, 100*i+200)
	}
	if counts := rig.Counts(); impostor.Keys() != 0 || counts[0]+counts[1] != 300 {
		t.Errorf("the nodes have %v keys, and the stale Sentinel's master %d", counts, impostor.Keys())
	}
}

func TestAddingANodeByItsMasterName(t *testing.T) {
	t.Parallel()
	group, rig := redistest.StartSentinel(t), proxytest.New(t, 1)
	p := rig.Start()
	add := func(addr string) error {
		return p.Pool().Operate(func(m *mover.Mover) error {
			return m.Add(t.Context(), store.Node{Name: "n1", Addr: addr, Weight: 1}, mover.AddOptions{})
		})
	}
	wantError(t, add(watched), "node n1", "lists no `sentinels`")
	rig.Config.Sentinels = []string{group.Watcher.Addr}
	if err := p.Reload(); err != nil {
		t.Fatal(err)
	}
	wantError(t, add("sentinel/other"), "no Sentinel knows a master named other")
	if err := add(watched); err != nil {
		t.Fatal(err)
	}
	p.AwaitState(1, "active")
	p.Fill(0, 100)
	redistest.Must(t, p.Move("key:0", 1))
	key := group.Master().Client.RandomKey(t.Context()).Val()
	c := p.Dial()
	c.Want("GET "+key, proxytest.Bulk(key))

	// Demoted, with no word from a Sentinel.
	group.Watcher.Kill()
	tell(t, group.Master(), "REPLICAOF "+strings.Replace(redistest.FreeAddr(t), ":", " ", 1))
	c.Await("GET "+key, "-ERR cannot reach node n1: it is a replica")
	tell(t, group.Master(), "REPLICAOF NO ONE")
	c.Await("GET "+key, proxytest.Bulk(key))
}
