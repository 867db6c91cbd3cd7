package config

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// TLS is the proxy's end of one kind of connection. It holds what the files
// said, not their names, so that a renewed certificate is a changed config.
type TLS struct {
	Cert, Key  string // PEM; both or neither
	CA         string // PEM; what the other end's certificate must come from
	ServerName string // in a server's certificate, if not the host dialled
}

// Listening returns the settings for a listener, or nil for a nil t. With a CA, clients need a certificate.
func (t *TLS) Listening() (*tls.Config, error) {
	c, err := t.Dialing()
	if c != nil && c.RootCAs != nil {
		c.ClientCAs = c.RootCAs
		c.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return c, err
}

// Dialing returns the settings for a client, or nil for a nil t. Without a CA it trusts the system's.
func (t *TLS) Dialing() (*tls.Config, error) {
	if t == nil {
		return nil, nil
	}
	c := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: t.ServerName}
	if t.CA != "" {
		c.RootCAs = x509.NewCertPool()
		if !c.RootCAs.AppendCertsFromPEM([]byte(t.CA)) {
			return nil, errors.New("ca_file holds no certificate")
		}
	}
	if t.Cert != "" {
		pair, err := tls.X509KeyPair([]byte(t.Cert), []byte(t.Key))
		if err != nil {
			return nil, fmt.Errorf("key_file is not the key of the first certificate in cert_file (%w)", err)
		}
		c.Certificates = []tls.Certificate{pair}
	}
	return c, nil
}

func setClientTLS(d *draft, n *yaml.Node) (err error) {
	d.ClientTLS, err = d.readTLS(n)
	switch {
	case err != nil || d.ClientTLS == nil:
		return err
	case d.ClientTLS.Cert == "":
		return errors.New("cert_file and key_file are missing: indent them below this line")
	case d.ClientTLS.ServerName != "":
		return errors.New("server_name is only for node_tls and directory_tls: remove it")
	}
	return nil
}

func setNodeTLS(d *draft, n *yaml.Node) (err error) {
	d.NodeTLS, err = d.readTLS(n)
	return err
}

func setDirectoryTLS(d *draft, n *yaml.Node) (err error) {
	d.DirectoryTLS, err = d.readTLS(n)
	return err
}

const tlsKeys = "cert_file, key_file, ca_file and server_name"

// readTLS takes a boolean, or a mapping with tlsKeys.
func (d *draft) readTLS(n *yaml.Node) (*TLS, error) {
	t := &TLS{}
	if n.Kind != yaml.MappingNode {
		if on, err := boolean(n.Value); err != nil {
			return nil, errors.New("want true, false, or below it and indented further, some of " + tlsKeys)
		} else if !on {
			return nil, nil
		}
		return t, nil
	}
	fields, err := fieldsOf(n)
	if err != nil {
		return nil, err
	}
	for _, f := range fields {
		if err := d.setTLSField(t, f); err != nil {
			return nil, wrapAt(f.line, keyWord(f.key), err)
		}
	}
	if (t.Cert == "") != (t.Key == "") {
		return nil, errors.New("cert_file and key_file go together: give both, which may be one file")
	}
	c, err := t.Dialing()
	if err == nil && t.Cert != "" {
		err = checkDates(c.Certificates[0].Leaf)
	}
	return t, err
}

func (d *draft) setTLSField(t *TLS, f field) error {
	text, err := scalar(f.value)
	if err != nil {
		return err
	}
	switch f.key {
	case "cert_file":
		t.Cert, err = d.readPEM(text, certificate)
	case "key_file":
		t.Key, err = d.readPEM(text, privateKey)
	case "ca_file":
		t.CA, err = d.readPEM(text, certificate)
	case "server_name":
		if _, err := netip.ParseAddr(text); err != nil && !hostName.MatchString(text) {
			return errors.New("want a host name or an IP address, without a port")
		}
		t.ServerName = text
	default:
		err = errors.New("unknown key: the keys at this indentation are " + tlsKeys)
	}
	return err
}

func checkDates(c *x509.Certificate) error {
	switch now := time.Now(); {
	case now.After(c.NotAfter):
		return fmt.Errorf("the certificate in cert_file expired at %s: renew it", c.NotAfter.Format(time.RFC3339))
	case now.Before(c.NotBefore):
		return fmt.Errorf("the certificate in cert_file is not valid until %s: check this machine's clock", c.NotBefore.Format(time.RFC3339))
	}
	return nil
}

// How the types of PEM blocks end.
const (
	certificate = "CERTIFICATE"
	privateKey  = "PRIVATE KEY"
)

// readPEM returns a file's blocks of one kind, and nothing else of it.
func (d *draft) readPEM(path, kind string) (string, error) {
	data, err := d.readNamed(path)
	if err != nil {
		return "", err
	}
	blocks, err := pemBlocks(data)
	if err != nil {
		return "", err
	}
	var kept []byte
	for i, b := range blocks {
		switch {
		case !strings.HasSuffix(b.Type, kind):
			continue
		case strings.HasPrefix(b.Type, "ENCRYPTED") || b.Headers["DEK-Info"] != "":
			return "", errors.New("the key has a passphrase: write it without one, with `openssl pkey`")
		case kind == certificate:
			if _, err := x509.ParseCertificate(b.Bytes); err != nil || b.Type != certificate {
				return "", fmt.Errorf("block %d of the file is not a plain X.509 certificate: write it again with `openssl x509`", i+1)
			}
		}
		kept = append(kept, pem.EncodeToMemory(&pem.Block{Type: b.Type, Bytes: b.Bytes})...)
	}
	if kept == nil {
		return "", fmt.Errorf("the file has no line -----BEGIN %s-----: give a PEM file that has", kind)
	}
	return string(kept), nil
}

// pemBlocks forgives what editors and pasting do to the space round a line. It
// does not skip a damaged block, as pem.Decode does: that would drop a CA unseen.
func pemBlocks(data []byte) (blocks []*pem.Block, err error) {
	text, err := normalizeText(data)
	if err != nil {
		return nil, err
	}
	var tidy []byte
	for line := range strings.Lines(text) {
		tidy = append(tidy, strings.TrimSpace(strings.TrimPrefix(line, "\ufeff"))+"\n"...) // files may have been joined
	}
	for b, rest := pem.Decode(tidy); b != nil; b, rest = pem.Decode(rest) {
		blocks = append(blocks, b)
	}
	if len(blocks) != max(strings.Count(text, "-BEGIN"), strings.Count(text, "-END")) {
		return nil, errors.New("a PEM block in the file is damaged or cut short: copy it again, with -----BEGIN and -----END on lines of their own")
	}
	return blocks, nil
}
