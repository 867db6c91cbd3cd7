package config

import (
	"encoding/binary"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// loadWith loads a config that has the given files beside it.
func loadWith(t *testing.T, text string, files map[string]string) ([]Pool, error) {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		write(t, filepath.Join(dir, name), content)
	}
	pools, _, err := Load(write(t, filepath.Join(dir, "pools.yml"), text))
	return pools, err
}

const withClientTLS = minimal + "  client_tls:\n    cert_file: cert\n    key_file: key\n    ca_file: ca\n"

func TestSpellingsOfOnePEMFile(t *testing.T) {
	ca := redistest.NewCA(t)
	own := ca.Issue(time.Hour)
	want := TLS{Cert: own.Cert + ca.Cert, Key: own.Key, CA: ca.Cert}
	for name, spell := range map[string]func(string) string{
		"as issued":      func(s string) string { return s },
		"BOM and CRLF":   func(s string) string { return "\ufeff" + strings.ReplaceAll(s, "\n", "\r\n") },
		"UTF-16":         func(s string) string { return inUTF16(binary.LittleEndian, "\ufeff"+s) },
		"indented":       func(s string) string { return "  " + strings.ReplaceAll(s, "\n", "\u00a0\n\t") },
		"no last LF":     strings.TrimSpace,
		"a Latin-1 note": func(s string) string { return "friendlyName: caf\xe9\n" + s },
		"joined BOMs":    func(s string) string { return strings.ReplaceAll(s, "-----BEGIN", "\ufeff-----BEGIN") },
	} {
		both := spell(own.Key + want.Cert)
		pools, err := loadWith(t, withClientTLS, map[string]string{"cert": both, "key": both, "ca": spell(ca.Cert)})
		if err != nil || *pools[0].ClientTLS != want {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestBadTLSNamesLineKeyAndCure(t *testing.T) {
	ca := redistest.NewCA(t)
	own, other, expired := ca.Issue(time.Hour), ca.Issue(time.Hour), ca.Issue(-time.Hour)
	der, _ := pem.Decode([]byte(own.Cert))
	for _, c := range []struct{ old, new, cert, key, ca, want string }{
		{old: ": key", new: ": absent", want: `:10: pool "alpha": client_tls: key_file: cannot read the file: no such file`},
		{old: "    key_file: key\n", want: ":8: pool \"alpha\": client_tls: cert_file and key_file go together"},
		{old: "    cert_file: cert\n    key_file: key\n", want: "cert_file and key_file are missing"},
		{old: "ca_file", new: "cafile", want: ":11: pool \"alpha\": client_tls: cafile: unknown key"},
		{old: "ca_file", new: "server_name", want: "server_name is only for node_tls"},
		{old: "ca_file: ca", new: "server_name: h:1", want: "without a port"},
		{old: "    cert_file: cert\n    key_file: key\n    ca_file: ca\n", want: "want true, false, or below it"},
		{key: other.Key, want: "key_file is not the key of the first certificate"},
		{cert: expired.Cert, key: expired.Key, want: "expired at"},
		{cert: own.Key, want: ":9: pool \"alpha\": client_tls: cert_file: the file has no line -----BEGIN CERTIFICATE-----"},
		{cert: string(der.Bytes), want: "give a PEM file"},
		{key: strings.ReplaceAll(own.Key, "PRIVATE", "ENCRYPTED PRIVATE"), want: "passphrase"},
		{ca: ca.Cert + ca.Cert[:200], want: "ca_file: a PEM block in the file is damaged"},
		{ca: ca.Cert + strings.ReplaceAll(own.Key, "PRIVATE KEY", "CERTIFICATE"), want: "block 2 of the file is not"},
	} {
		files := map[string]string{"cert": own.Cert, "key": own.Key, "ca": ca.Cert}
		for name, text := range map[string]string{"cert": c.cert, "key": c.key, "ca": c.ca} {
			if text != "" {
				files[name] = text
			}
		}
		if _, err := loadWith(t, strings.Replace(withClientTLS, c.old, c.new, 1), files); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("got %v\nwant %s", err, c.want)
		}
	}
}

func TestRedisAuthIsTheDefaultForClientsAndNodes(t *testing.T) {
	for lines, want := range map[string][2]Login{
		"":                   {{"default", ""}, {"", ""}},
		"redis_auth: r":      {{"default", "r"}, {"", "r"}},
		"client_password: c": {{"default", "c"}, {"", ""}},
		"node_password: n":   {{"default", ""}, {"", "n"}},
		"redis_auth: r\n  node_user: u\n  client_user: a\n  client_password: c": {{"a", "c"}, {"u", "r"}},
	} {
		if p := mustLoad(t, minimal+"  "+lines)[0]; [2]Login{p.ForClients(), p.ForNodes()} != want {
			t.Errorf("%q: got %v and %v, want %v", lines, p.ForClients(), p.ForNodes(), want)
		}
	}
}

func TestTheExampleInTheSecurityPageLoads(t *testing.T) {
	page, err := os.ReadFile("../../docs/security.md")
	if err != nil {
		t.Fatal(err)
	}
	_, text, _ := strings.Cut(string(page), "```yaml\n")
	text, _, _ = strings.Cut(text, "```")
	ca := redistest.NewCA(t)
	own := ca.Issue(time.Hour)
	pools, err := loadWith(t, text, map[string]string{
		"proxy.pem": own.Cert, "proxy.key": own.Key, "ca.pem": ca.Cert, "app.password": "a", "nodes.password": "n", "directory.password": "d",
	})
	if err != nil {
		t.Fatal(err)
	}
	p := pools[0]
	if p.ForClients() != (Login{"app", "a"}) || p.ForNodes() != (Login{"ideaproxy", "n"}) || !strings.Contains(p.Directory, "//ideaproxy:d@") ||
		*p.ClientTLS != (TLS{Cert: own.Cert, Key: own.Key}) || *p.NodeTLS != (TLS{CA: ca.Cert}) || *p.DirectoryTLS != *p.NodeTLS {
		t.Errorf("got %+v", p)
	}
}
