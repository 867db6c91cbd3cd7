package cluster

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	quiet   = slog.New(slog.DiscardHandler)
	testKey = []byte("0123456789abcdef")
)

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	poll, deadline := time.Tick(5*time.Millisecond), time.After(15*time.Second)
	for !ok() {
		select {
		case <-poll:
		case <-deadline:
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// A link is a transport that a test can cut.
type link struct {
	*memberlist.NetTransport
	cut *atomic.Bool
}

func (l link) WriteToAddress(b []byte, a memberlist.Address) (time.Time, error) {
	if l.cut.Load() {
		return time.Now(), nil
	}
	return l.NetTransport.WriteToAddress(b, a)
}

func (l link) DialAddressTimeout(a memberlist.Address, timeout time.Duration) (net.Conn, error) {
	if l.cut.Load() {
		return nil, errors.New("link cut")
	}
	return l.NetTransport.DialAddressTimeout(a, timeout)
}

// member starts a Cluster on loopback with quick timers. It sends nothing
// while cut, if given, is true.
func member(t *testing.T, cfg Config, cut *atomic.Bool) *Cluster {
	t.Helper()
	if cfg.Bind == "" {
		cfg.Bind = "127.0.0.1:0"
	}
	conf, err := cfg.memberlistConfig(quiet)
	if err != nil {
		t.Fatal(err)
	}
	conf.GossipInterval = 10 * time.Millisecond
	if cut != nil {
		conf.ProbeInterval, conf.ProbeTimeout = 100*time.Millisecond, 50*time.Millisecond
		conf.GossipToTheDeadTime = 0 // only joining again can heal
		var inner *memberlist.NetTransport
		eventually(t, "a port is free for both TCP and UDP", func() bool {
			inner, err = memberlist.NewNetTransport(&memberlist.NetTransportConfig{
				BindAddrs: []string{conf.BindAddr}, Logger: conf.Logger,
			})
			return err == nil
		})
		conf.Transport = link{inner, cut}
	}
	c, err := start(conf, cfg.Join, 50*time.Millisecond, quiet)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// waitForGroup waits until each of cs knows exactly cs.
func waitForGroup(t *testing.T, cs ...*Cluster) {
	t.Helper()
	var names []string
	for _, c := range cs {
		names = append(names, c.name)
	}
	slices.Sort(names)
	for _, c := range cs {
		eventually(t, "the members agree", func() bool { return slices.Equal(c.Members(), names) })
	}
}

func publish(t *testing.T, c *Cluster, pool string, state []byte) {
	t.Helper()
	if err := c.Publish(pool, state); err != nil {
		t.Fatal(err)
	}
}

func waitToHear(t *testing.T, from, to *Cluster, pool string, state []byte) {
	t.Helper()
	publish(t, to, pool, nil)
	eventually(t, "the state is heard", func() bool {
		publish(t, from, pool, state)
		return slices.ContainsFunc(to.Heard(pool), func(b []byte) bool { return bytes.Equal(b, state) })
	})
}

func TestStatesOfEverySizeArrive(t *testing.T) {
	a := member(t, Config{Key: testKey}, nil)
	b := member(t, Config{Key: testKey, Join: []string{a.Addr()}}, nil)
	c := member(t, Config{Key: testKey, Join: []string{a.Addr()}}, nil)
	waitForGroup(t, a, b, c)
	fits := maxDatagram - headerSize - len(b.name)
	for _, size := range []int{0, 1, fits, fits + 1, 40_000, maxState} {
		waitToHear(t, b, c, "alpha", bytes.Repeat([]byte{byte(size)}, size))
	}
	if err := b.Publish("alpha", make([]byte, maxState+1)); err == nil {
		t.Error("published an oversized state")
	}
}

func TestOnlyNewerStatesOfKnownPoolsAreHeard(t *testing.T) {
	c := member(t, Config{}, nil)
	publish(t, c, "alpha", nil)
	publish(t, c, "beta", nil)
	d := delegate{c}
	d.NotifyJoin(&memberlist.Node{Name: "peer"})
	send := func(sender, pool string, version uint64, state string) {
		raw := message{sender, idOf(pool), version, []byte(state)}.encode()
		d.NotifyMsg(raw)
		clear(raw) // memberlist may reuse the buffer
	}
	want := func(pool, state string) {
		t.Helper()
		if got := string(bytes.Join(c.Heard(pool), []byte(","))); got != state {
			t.Errorf("heard %q of %s, want %q", got, pool, state)
		}
	}

	send("peer", "alpha", 1, "one")
	send("peer", "alpha", 3, "three")
	send("peer", "alpha", 2, "two")
	send("peer", "beta", 1, "other pool")
	send("peer", "gamma", 1, "not published here")
	send("stranger", "alpha", 9, "not a member")
	d.NotifyMsg([]byte("malformed"))
	want("alpha", "three")
	want("beta", "other pool")
	want("gamma", "")

	send("peer", "alpha", 3, "three again")
	want("alpha", "")
}

func TestLateOrRestartedSeedIsJoined(t *testing.T) {
	seed := member(t, Config{}, nil)
	addr := seed.Addr()
	if err := seed.Close(); err != nil {
		t.Fatal(err)
	}
	c := member(t, Config{Join: []string{addr}}, nil)
	for range 2 {
		seed = member(t, Config{Bind: addr}, nil)
		waitForGroup(t, seed, c)
		waitToHear(t, seed, c, "alpha", []byte(seed.name))
		if err := seed.Close(); err != nil {
			t.Fatal(err)
		}
		waitForGroup(t, c)
	}
	if err := seed.Publish("alpha", nil); err == nil {
		t.Error("published after Close")
	}
}

func TestPartitionHeals(t *testing.T) {
	var cut atomic.Bool
	a := member(t, Config{}, &cut)
	b := member(t, Config{Join: []string{a.Addr()}}, &cut)
	waitForGroup(t, a, b)
	cut.Store(true)
	waitForGroup(t, a)
	waitForGroup(t, b)
	cut.Store(false)
	waitForGroup(t, a, b)
	waitToHear(t, a, b, "alpha", []byte("back"))
}

func TestWrongKeyCannotJoin(t *testing.T) {
	a := member(t, Config{Key: testKey}, nil)
	for _, key := range [][]byte{nil, []byte("fedcba9876543210")} {
		b := member(t, Config{Key: key}, nil)
		if _, err := b.list.Join([]string{a.Addr()}); err == nil || len(a.Members()) > 1 {
			t.Errorf("joined with key %q", key)
		}
	}
}

func TestAdvertisedAddressTakesTheBoundPort(t *testing.T) {
	c := member(t, Config{Advertise: "127.0.0.2:0"}, nil)
	if host, port, _ := net.SplitHostPort(c.Addr()); host != "127.0.0.2" || port == "0" {
		t.Errorf("advertises %s", c.Addr())
	}
}

func TestConfigIsChecked(t *testing.T) {
	const local = "127.0.0.1:0"
	for _, c := range []struct {
		cfg  Config
		want string // part of the error, or empty for none
	}{
		{Config{Bind: local}, ""},
		{Config{Bind: "[::1]:0"}, ""},
		{Config{Bind: ":7946", Key: testKey}, ""},
		{Config{Bind: "0.0.0.0:7946", Insecure: true}, ""},
		{Config{}, "no bind address"},
		{Config{Bind: "127.0.0.1"}, "bind address"},
		{Config{Bind: ":7946"}, "encryption key"},
		{Config{Bind: "0.0.0.0:7946"}, "encryption key"},
		{Config{Bind: "192.0.2.1:7946"}, "encryption key"},
		{Config{Bind: local, Key: []byte("short")}, "5 bytes"},
		{Config{Bind: "[::]:7946", Key: testKey}, "needs an advertise address"},
		{Config{Bind: local, Advertise: "0.0.0.0:0"}, "names no host"},
		{Config{Bind: local, Advertise: "127.0.0.1:7946"}, "fixed port"},
		{Config{Bind: local, Join: []string{"127.0.0.1"}}, "want host:port"},
		{Config{Bind: local, Join: slices.Repeat([]string{"127.0.0.1:1"}, maxSeeds+1)}, "at most"},
	} {
		_, err := c.cfg.memberlistConfig(quiet)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.cfg, err, c.want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	valid := message{"proxy", idOf("alpha"), 7, []byte("state")}.encode()
	f.Add(valid)
	f.Add(valid[:headerSize+2])
	f.Add(append([]byte{wireFormat + 1}, valid[1:]...))
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := decode(b); err == nil && !bytes.Equal(m.encode(), b) {
			t.Errorf("%x decodes to %+v, which encodes differently", b, m)
		}
	})
}
