package proxy_test

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func settings(ca *redistest.CA, own redistest.Certificate) *config.TLS {
	return &config.TLS{Cert: own.Cert, Key: own.Key, CA: ca.Cert}
}

// secureRig has TLS on every connection, with certificates both ways.
func secureRig(t *testing.T, nodes int) (*proxytest.Rig, *redistest.CA) {
	t.Helper()
	ca, servers := redistest.NewCA(t), make([]*redistest.Server, nodes)
	for i := range servers {
		servers[i] = ca.Start(t)
	}
	rig, own := proxytest.Of(t, ca.Start(t), servers...), ca.Issue(time.Hour)
	rig.Config.ClientTLS, rig.Config.NodeTLS, rig.Config.DirectoryTLS = settings(ca, own), settings(ca, own), settings(ca, own)
	rig.TLS = ca.Config(&own)
	return rig, ca
}

func TestEveryKindOfWorkOverTLS(t *testing.T) {
	t.Parallel()
	rig, _ := secureRig(t, 3)
	rig.Config.NodeTLS.ServerName = "redis.test"
	exercise(t, rig)
}

func TestATLSClientGetsItsLastReplies(t *testing.T) {
	t.Parallel()
	rig, _ := secureRig(t, 1)
	p := rig.Start()
	value := strings.Repeat("0123456789", 300_000)

	c := p.Dial()
	c.Send("SET", "k", value)
	c.Send("GET", "k")
	c.Flush()
	if err := c.Conn.(*tls.Conn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	c.Expect("+OK")
	c.Expect(proxytest.Bulk(value))
	c.ExpectClosed()

	c = p.Dial()
	c.SendRaw("GET k\r\nQUIT\r\n" + strings.Repeat("PING\r\n", 5000))
	c.Expect(proxytest.Bulk(value))
	c.Expect("+OK")
	c.ExpectClosed()
}

func TestCloseDoesNotWaitForAHandshake(t *testing.T) {
	t.Parallel()
	rig, _ := secureRig(t, 1)
	p := rig.Start()
	silent, served := proxytest.Dial(t, p.Addr().String()), p.Dial()
	served.Want("PING", "+PONG") // so the silent one has been accepted
	go p.Close()
	silent.ExpectClosed()
	served.ExpectClosed()
	if strings.Contains(rig.Log(), "handshake failed") {
		t.Error("the handshake was left to time out")
	}
}

func TestATLSPortSaysWhyItRefuses(t *testing.T) {
	t.Parallel()
	rig, ca := secureRig(t, 1)
	rig.Config.ClientConnections = 1
	p := rig.Start()

	plain := proxytest.Dial(t, p.Addr().String())
	plain.Want("PING", "-ERR this port speaks only TLS")
	plain.ExpectClosed()
	rig.AwaitLog(`handshake failed.* client=127.0.0.1:\d+ .*it spoke plain text`)

	expired, stranger := ca.Issue(-time.Hour), redistest.NewCA(t).Issue(time.Hour)
	for cause, own := range map[string]*redistest.Certificate{"didn't provide a certificate": nil, "has expired": &expired, "unknown authority": &stranger} {
		c := proxytest.Dial(t, p.Addr().String()).StartTLS(ca.Config(own))
		_, _ = c.Write([]byte("SET k v\r\n")) // in TLS 1.3 the verdict comes after this
		_, err := c.Read(make([]byte, 1))
		wantError(t, err, "remote error: tls:")
		rig.AwaitLog("handshake failed.*" + cause)
	}

	p.Dial().Want("GET k", "$-1")
	p.Dial().Want("PING", "-ERR max number of clients reached")
}

func TestAServerThatFailsTLSIsDownWithTheCause(t *testing.T) {
	t.Parallel()
	ca := redistest.NewCA(t)
	own, expired := ca.Issue(time.Hour), ca.Issue(-time.Hour)
	good, old, directory := ca.Start(t), ca.Start(t, "--tls-cert-file", expired.CertFile, "--tls-key-file", expired.KeyFile), redistest.Start(t)
	for i, c := range []struct {
		server *redistest.Server
		tls    *config.TLS
		cause  string
	}{
		{good, nil, "as a port that wants TLS does"},
		{good, &config.TLS{CA: ca.Cert}, "certificate"},
		{good, settings(redistest.NewCA(t), own), "TLS handshake with .*unknown authority"},
		{good, &config.TLS{CA: ca.Cert, ServerName: "other.test"}, "not other.test"},
		{old, settings(ca, own), "certificate has expired"},
	} {
		rig := proxytest.Of(t, directory, c.server)
		rig.Config.Name, rig.Config.NodeTLS = fmt.Sprint("pool", i), c.tls
		p := rig.Launch()
		rig.AwaitLog(`"node is down" .*node=n0 .*` + c.cause)
		p.Close()
	}

	rig := proxytest.Of(t, old, directory)
	rig.Config.DirectoryTLS = settings(ca, own)
	wantError(t, rig.Launch().Pool().Problem(), "the directory is unavailable", "certificate has expired")
}

func TestAReloadRenewsCertificatesOrChangesNothing(t *testing.T) {
	t.Parallel()
	rig, ca := secureRig(t, 1)
	p := rig.Start()
	c := p.Dial()
	c.Want("SET k v", "+OK")
	expiry := func() time.Time {
		fresh := p.Dial()
		fresh.Want("GET k", proxytest.Bulk("v"))
		c.Want("GET k", proxytest.Bulk("v"))
		return fresh.Conn.(*tls.Conn).ConnectionState().PeerCertificates[0].NotAfter
	}
	first, renewed := expiry(), ca.Issue(10*time.Hour)
	good, untrusting := settings(ca, renewed), settings(redistest.NewCA(t), renewed)

	rig.Config.ClientTLS, rig.Config.NodeTLS, rig.Config.DirectoryTLS = good, untrusting, good
	wantError(t, p.Reload(), "node n0 cannot be reached with the new settings", "unknown authority")
	rig.Config.NodeTLS, rig.Config.DirectoryTLS = good, untrusting
	wantError(t, p.Reload(), "the directory is unavailable", "unknown authority")
	if !expiry().Equal(first) {
		t.Error("a refused reload changed the certificate")
	}

	rig.Config.DirectoryTLS = good
	if err := p.Reload(); err != nil || !expiry().After(first) {
		t.Errorf("the certificate was not renewed: %v", err)
	}
}

func TestAnAbandonedTLSConnectionIsKilledAtTheNode(t *testing.T) {
	t.Parallel()
	rig, _ := secureRig(t, 1)
	rig.Options.Threads = 1
	relay := rig.Relay(0)
	rig.Start().Close()
	rig.Config.Timeout = 500 * time.Millisecond
	c := rig.Start().Dial()
	c.Await("SET k first", "+OK")

	relay.HoldOpen()
	c.Want("SET k late", "-ERR node n0 did not answer")
	c.Await("SET k newer", "+OK")
	if list := rig.Nodes[0].Client.ClientList(t.Context()).Val(); strings.Count(list, "/data/") != 1 {
		t.Errorf("the old connection could still write:\n%s", list)
	}
	relay.Heal()
	c.Await("GET k", proxytest.Bulk("newer"))
}
