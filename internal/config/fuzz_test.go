package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// wantOneLine checks that a user's text cannot forge a log line, or drive a terminal.
func wantOneLine(t *testing.T, message string) {
	t.Helper()
	if message == "" || strings.ContainsFunc(message, unicode.IsControl) {
		t.Errorf("the message %q is not one plain line", message)
	}
}

func FuzzParse(f *testing.F) {
	examples, _ := filepath.Glob("../../examples/*.yml")
	for _, path := range examples {
		text, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(text)
	}
	for _, seed := range []string{
		ring, minimal, "\xff\xfea\x00:\x00",
		edit("alpha:", "alpha: &a") + "beta: {<<: [*a], redis_db: 1, listen: /s 600, hash_tag: {}}\n",
		minimal + "   - sentinel/m:2 s\n  sentinels: [h:1, '[::1]:2']\n  sentinel_user: u\n  sentinel_password_file: password\n",
		minimal + "  client_tls: &t {cert_file: pem, key_file: pem, ca_file: pem}\n  node_tls: {<<: *t, server_name: h}\n  directory_tls: true\n",
		minimal + "  client_user: a\n  redis_auth: \"\\n\"\n  pin_prefixes: [a, b]\n  timeout: 1s\n  unit_bits: 16\n",
		edit("redis://127.0.0.1:6390", "redis+sentinel://u:p@h:1/2?master_name=m&addr=i:2&dial_timeout=1s") + "  directory_password_file: password\n",
		edit("redis://127.0.0.1:6390", "redis+cluster://h:1?addr=i:2&pool_size=3"),
		edit("6390", "6390?a%0Ab=1"),
		edit("6390", "6390?pool_size=-1"),
		edit("6390", "6390?pool_size=9999999999"),
	} {
		f.Add([]byte(seed))
	}
	own := redistest.NewCA(f).Issue(time.Hour)
	files := map[string]string{"pem": own.Cert + own.Key, "password": "secret\n"}
	read := func(path string) ([]byte, error) {
		if text, ok := files[path]; ok {
			return []byte(text), nil
		}
		return nil, &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		pools, warnings, err := parse(data, read)
		if err != nil {
			wantOneLine(t, err.Error())
		} else if len(pools) == 0 {
			t.Error("no pools and no error")
		}
		for _, w := range warnings {
			wantOneLine(t, w.text)
		}
		for _, p := range pools {
			if err := usable(&p); err != nil {
				t.Errorf("accepted %+v, but: %v", p, err)
			}
		}
	})
}

// usable does with a pool what the proxy will, short of connecting.
func usable(p *Pool) error {
	if len(p.Servers) == 0 || p.Listen.Address == "" || (p.Directory == "") == (p.Distribution == "") {
		return errors.New("a part is missing")
	}
	for _, s := range p.Servers {
		if again, err := ParseServer(fmt.Sprintf("%s:%d %s", s.Addr, s.Weight, s.Name)); err != nil || again != s {
			return fmt.Errorf("%+v, as `node add` prints it, reads back as %+v", s, again)
		}
	}
	_, clientErr := p.ClientTLS.Listening()
	_, nodeErr := p.NodeTLS.Dialing()
	if err := errors.Join(clientErr, nodeErr); err != nil || p.Directory == "" {
		return err
	}
	client, err := DirectoryOf(p)
	if err != nil {
		return err
	}
	return client.Close()
}

func FuzzPEM(f *testing.F) {
	own := redistest.NewCA(f).Issue(time.Hour)
	f.Add([]byte(own.Cert + own.Key))
	f.Add([]byte("\ufeffnote\r\n  " + own.Cert + own.Cert[:100]))
	f.Fuzz(func(t *testing.T, data []byte) {
		read := func(data []byte) (string, error) {
			return (&draft{parser: &parser{read: func(string) ([]byte, error) { return data, nil }}}).readPEM("", certificate)
		}
		text, err := read(data)
		if err != nil {
			wantOneLine(t, err.Error())
		} else if again, err := read([]byte(text)); err != nil || again != text {
			t.Errorf("%q reads back as %q, %v", text, again, err)
		}
	})
}
