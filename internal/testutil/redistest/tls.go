package redistest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Certificate is a certificate and its key, as PEM text and in files.
type Certificate struct {
	Cert, Key         string
	CertFile, KeyFile string

	pair tls.Certificate
}

// CA issues certificates that are good for clients and servers alike.
type CA struct {
	Certificate
	t testing.TB
}

// NewCA returns an authority that nobody trusts yet.
func NewCA(t testing.TB) *CA {
	t.Helper()
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "test CA " + rand.Text()}, NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	return &CA{sign(t, template, nil), t}
}

// Issue returns a certificate for 127.0.0.1 and redis.test that expires after life, which may be negative.
func (ca *CA) Issue(life time.Duration) Certificate {
	ca.t.Helper()
	return sign(ca.t, &x509.Certificate{
		Subject: pkix.Name{CommonName: "redis.test"}, NotAfter: time.Now().Add(life),
		DNSNames: []string{"redis.test"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}, &ca.pair)
}

// sign has a certificate sign itself if there is no issuer.
func sign(t testing.TB, template *x509.Certificate, issuer *tls.Certificate) (c Certificate) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore = time.Now().Add(-24 * time.Hour)
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	Must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	Must(t, err)

	dir := t.TempDir()
	save := func(name, kind string, der []byte) (text, path string) {
		data, path := pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), filepath.Join(dir, name)
		Must(t, os.WriteFile(path, data, 0o600))
		return string(data), path
	}
	c.Cert, c.CertFile = save("cert.pem", "CERTIFICATE", certDER)
	c.Key, c.KeyFile = save("key.pem", "PRIVATE KEY", keyDER)
	c.pair, err = tls.X509KeyPair([]byte(c.Cert), []byte(c.Key))
	Must(t, err)
	return c
}

// Config trusts the CA. It shows the given certificate, if any, whoever the other end trusts.
func (ca *CA) Config(own *Certificate) *tls.Config {
	c := &tls.Config{RootCAs: x509.NewCertPool()}
	c.RootCAs.AddCert(ca.pair.Leaf)
	if own != nil {
		c.Certificates = []tls.Certificate{own.pair}
		c.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &own.pair, nil }
	}
	return c
}

// Start runs a server whose Addr speaks TLS and wants a client certificate from
// the CA. Its Client uses a second, plain port. With a nil CA it is the plain Start.
func (ca *CA) Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return ca.start(t, nextProgram(t), args)
}

// StartLike is the CA's Start with the same program as another server.
func (ca *CA) StartLike(t testing.TB, other *Server, args ...string) *Server {
	t.Helper()
	return ca.start(t, other.program, args)
}

func (ca *CA) start(t testing.TB, p program, args []string) *Server {
	t.Helper()
	if ca == nil {
		return start(t, p, args)
	}
	own, port := ca.Issue(time.Hour), reservePort(t)
	s := start(t, p, append([]string{
		"--tls-port", strconv.Itoa(port.Number), "--tls-replication", "yes",
		"--tls-cert-file", own.CertFile, "--tls-key-file", own.KeyFile, "--tls-ca-cert-file", ca.CertFile,
	}, args...))
	s.Addr = port.Addr()
	return s
}
