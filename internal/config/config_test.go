package config

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const minimal = `alpha:
  listen: 127.0.0.1:22121
  redis: true
  distribution: idea
  directory: redis://127.0.0.1:6390
  servers:
   - 127.0.0.1:6381:1 n0
`

// edit returns minimal with each old text replaced by the new one after it.
func edit(oldNew ...string) string { return strings.NewReplacer(oldNew...).Replace(minimal) }

func load(t *testing.T, text string) ([]Pool, error) {
	t.Helper()
	pools, _, err := Load(write(t, filepath.Join(t.TempDir(), "pools.yml"), text))
	return pools, err
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustLoad(t *testing.T, text string) []Pool {
	t.Helper()
	pools, err := load(t, text)
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	return pools
}

func TestExampleAndDefaults(t *testing.T) {
	want := []Pool{{
		Name: "alpha", Listen: Listen{Network: "tcp", Address: "127.0.0.1:22121"},
		Servers: []Server{{"n0", "127.0.0.1:6381", 1}, {"n1", "127.0.0.1:6382", 1}, {"n2", "127.0.0.1:6383", 1}, {"n3", "127.0.0.1:6384", 1}},
		HashTag: "{}", Hash: "fnv1a_64", Timeout: time.Second, Directory: "redis://127.0.0.1:6390",
		ServerFailureLimit: 2, ServerRetryTimeout: 30 * time.Second,
		UnitBits: 64, CacheKeys: 10_000_000, SweepInterval: time.Minute,
	}}
	if got, warnings, err := Load("../../examples/ideaproxy.yml"); err != nil || warnings != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestEveryKey(t *testing.T) {
	const text = `z:
  listen: /run/proxy.sock 0660
  servers: ["/run/redis.sock:3 r"]
  hash: md5
  hash_tag: "$$"
  distribution: idea
  timeout: 400
  backlog: 128
  client_connections: 9
  redis: true
  tcpkeepalive: true
  redis_auth: 007
  redis_db: 2
  preconnect: true
  auto_eject_hosts: true
  server_connections: 8
  server_retry_timeout: 2s
  server_failure_limit: 5
  directory: unix:///run/directory.sock
  unit_bits: 20
  max_overrides: 99
  balance: bytes
  cache_keys: 4096
  sweep_interval: 0
  gather: false
  gather_max_bytes: 77
  pin_prefixes: ["a:", "b:"]
  client_user: c
  client_password: cp
  node_user: n
  node_password: np
  sentinel_user: s
  sentinel_password: sp
  sentinels: ["h:26379", "[::1]:26379"]
  client_tls: false
  node_tls: {server_name: redis.example}
  directory_tls: no
`
	want := Pool{
		Name: "z", Listen: Listen{"unix", "/run/proxy.sock", 0o660}, Servers: []Server{{"r", "/run/redis.sock", 3}},
		HashTag: "$$", Hash: "md5", Timeout: 400 * time.Millisecond, RedisAuth: "007", RedisDB: 2, ClientConnections: 9,
		AutoEjectHosts: true, ServerFailureLimit: 5, ServerRetryTimeout: 2 * time.Second,
		Directory: "unix:///run/directory.sock", UnitBits: 20, MaxOverrides: 99, BalanceBytes: true, CacheKeys: 4096,
		NoGather: true, GatherMaxBytes: 77, PinPrefixes: []string{"a:", "b:"},
		ClientLogin: Login{"c", "cp"}, NodeLogin: Login{"n", "np"}, SentinelLogin: Login{"s", "sp"},
		Sentinels: []string{"h:26379", "[::1]:26379"}, NodeTLS: &TLS{ServerName: "redis.example"},
	}
	if got := mustLoad(t, text+minimal); len(got) != 2 || !reflect.DeepEqual(got[0], want) {
		t.Errorf("got %+v\nwant %+v, then alpha", got, want)
	}

	docs, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for key := range settings {
		elsewhere := key == "adopt_from" || strings.HasSuffix(key, "_env") || strings.HasSuffix(key, "_file")
		if !elsewhere && !strings.Contains(text, " "+key+":") || !strings.Contains(string(docs), "| `"+key+"` |") {
			t.Errorf("%s is missing from this test or from the docs", key)
		}
	}
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestSpellingsOfOneFile(t *testing.T) {
	clean := minimal + "  hash_tag: \"{}\"\n  timeout: 400\n  redis_auth: pässword\n"
	want := mustLoad(t, clean)
	for name, text := range map[string]string{
		"BOM":         "\ufeff" + clean,
		"UTF-16LE":    inUTF16(binary.LittleEndian, "\ufeff"+clean),
		"UTF-16BE":    inUTF16(binary.BigEndian, "\ufeff"+clean),
		"CRLF":        strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":          strings.ReplaceAll(clean, "\n", "\r"),
		"markers":     "---\n" + clean + "---\n",
		"yes":         strings.Replace(clean, "true", "Yes", 1),
		"unit":        strings.Replace(clean, "400", "0.4s", 1),
		"bare braces": strings.Replace(clean, `"{}"`, "{}", 1),
		"merge":       strings.Replace(clean, "  redis: true", "  <<: [{redis: true, timeout: 1}, {redis: false}]", 1),
		"cycle":       strings.Replace(clean, "alpha:", "alpha: &a\n  <<: *a", 1),
	} {
		if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestPoolsMayShareServersAndPortZero(t *testing.T) {
	pools := mustLoad(t, edit("alpha:", "alpha: &a", "22121", "0")+"beta:\n  <<: *a\n  redis_db: 1\n")
	if len(pools) != 2 || pools[1].RedisDB != 1 || !reflect.DeepEqual(pools[0].Servers, pools[1].Servers) {
		t.Errorf("got %+v", pools)
	}
}

func TestErrorsNameLineKeyAndCure(t *testing.T) {
	var many strings.Builder
	for i := range maxServers {
		fmt.Fprintf(&many, "   - h%d:1:1\n", i)
	}
	for _, c := range []struct{ text, want string }{
		{"# nothing\n", `: no pools`},
		{strings.Repeat("#", maxFileSize+1), `: larger than the limit of 4 MiB`},
		{minimal + "# caf\xe9\n", `:8: neither UTF-8 nor UTF-16`},
		{inUTF16(binary.LittleEndian, minimal), `:1: neither UTF-8 nor UTF-16`},
		{minimal + "\x1a", `:8: invisible character U+001A`},
		{edit("  redis:", "\tredis:"), `:3: not valid YAML … replace the tabs`},
		{edit("listen: ", "listen:\u00a0"), `:3: not valid YAML … no-break spaces on the line above`},
		{edit("  directory", " directory"), `:5: not valid YAML … indentation`},
		{minimal + "---\n" + minimal, `:9: a second YAML document`},
		{minimal + minimal, `:8: "alpha" is already on line 1`},
		{minimal + "  redis: true\n", `:8: pool "alpha": "redis" is already on line 3`},
		{minimal + "timeout: 5\n", `:8: timeout is outside any pool`},
		{minimal + "  beta:\n    redis: true\n", `:8: … remove its indentation`},
		{edit("alpha", "a{b}"), `:1: … rename this pool`},
		{edit("alpha", `"a\tb"`), `:1: rename this pool`},
		{minimal + "  timout: 5\n", `:8: pool "alpha": unknown key "timout": did you mean timeout?`},
		{minimal + "  Auto-Eject-Host: true\n", `:8: … did you mean auto_eject_hosts?`},
		{minimal + "  colour: red\n", `:8: … the keys are adopt_from, auto_eject_hosts, backlog`},
		{edit("  redis: true\n", ""), `:1: pool "alpha": redis is missing … memcached`},
		{edit("true", "false"), `:3: pool "alpha": redis: … memcached`},
		{edit("idea", "ketamah"), ":4: … distribution: want one of idea, ketama"},
		{ring + "  adopt_from: ketama\n", ":7: … adopt_from: needs `distribution: idea`"},
		{minimal + "  adopt_from: random\n", ":8: … adopt_from: want one of ketama, modula"},
		{minimal + "  adopt_from: ketama\n  unit_bits: 21\n", ":9: … unit_bits: must be 64, or 16 to 20"},
		{minimal + "  adopt_from: ketama\n  unit_bits: 63\n", ":9: … unit_bits: must be 64, or 16 to 20"},
		{minimal + "  adopt_from: ketama\n  unit_bits: 16\n  pin_prefixes: [a]\n", ":10: … pin_prefixes: cannot go with adopt_from"},
		{minimal + "  adopt_from: ketama\n  pin_prefixes: [a]\n", ":9: … pin_prefixes: cannot go with adopt_from"},
		{minimal + "   - [::1]:6379:1\n", ":8: … in quotes"},
		{edit("127.0.0.1:22121", "[::1]:22121"), ":2: … in quotes"},
		{ring + edit("22121", "22122"), `:13: pool "alpha": servers: … line 5 … redis_db`},
		{edit("22121", "22122") + ring, `:12: pool "ring": servers: … line 7 … redis_db`},
		{edit("  directory: redis://127.0.0.1:6390\n", ""), `:1: … directory is missing`},
		{edit("redis://", ""), `:5: … directory: … redis://HOST:PORT`},
		{edit("127.0.0.1:22121", "localhost"), `:2: … listen: the port`},
		{edit("127.0.0.1:22121", "/a 1777"), `:2: … listen: bad mode`},
		{minimal + "  timeout:\n", `:8: … timeout: no value`},
		{minimal + "  timeout: -1\n", `:8: … timeout: want whole milliseconds`},
		{minimal + "  sweep_interval: 60\n", `:8: … sweep_interval: … with its unit`},
		{minimal + "  unit_bits: 15\n", `:8: … unit_bits: … from 16 to 64`},
		{minimal + "  max_overrides: 0\n", `:8: … max_overrides: … from 1 to 1000000`},
		{minimal + "  max_overrides: 1000001\n", `:8: … max_overrides: … from 1 to 1000000`},
		{minimal + "  cache_keys: 4095\n", `:8: … cache_keys: … from 4096`},
		{minimal + "  server_connections: 0\n", `:8: … server_connections: … from 1`},
		{minimal + "  hash: sha1\n", `:8: … hash: want one of`},
		{minimal + "  hash_tag: x\n", `:8: … hash_tag: want exactly two bytes`},
		{edit("   - 127.0.0.1:6381:1 n0\n", ""), `:6: … servers: want a list`},
		{minimal + "   - 127.0.0.1:6382\n", `:8: … servers: the port or the weight is missing`},
		{minimal + "   - LOCALHOST:6381:1 n1\n", `:8: … servers: LOCALHOST:6381 is already on line 7`},
		{minimal + "   - 127.0.0.1:6382:1 n0\n", `:8: … servers: the name "n0" is already on line 7`},
		{minimal + "   - sentinel/m:1\n", ":8: … servers: sentinel/m is a master's name: add `sentinels:`"},
		{minimal + "   - sentinel/:1\n", `:8: … servers: want a master name`},
		{minimal + "   - sentinel/m:1 a\n   - sentinel/m:1 b\n  sentinels: [h:1]\n", `:9: … sentinel/m is already on line 8`},
		{minimal + "  sentinels: h:1\n", `:8: … sentinels: want a list`},
		{minimal + "  sentinels:\n   - h\n", `:9: … sentinels: the port`},
		{minimal + "  sentinels:\n   - h:1\n   - H:1\n", `:10: … sentinels: H:1 is already on line 9`},
		{minimal + "  client_user: app\n", `:8: … client_user: has no password: add client_password`},
		{minimal + "  sentinel_user: app\n  redis_auth: x\n", `:8: … sentinel_user: has no password`},
		{minimal + "  node_user: a b\n", `:8: … node_user: want a name`},
		{edit("redis://127.0.0.1:6390", "unix:///s") + "  directory_tls: true\n", `:8: … directory_tls: … unix socket`},
		{minimal + many.String(), `:6: … 4001 servers, and the limit is 4000`},
		{minimal + edit("alpha", "beta", "6381", "6382"), `:9: pool "beta": listen: … already used on line 2`},
		{minimal + edit("alpha", "beta", "22121", "22122"), `:14: pool "beta": servers: … line 7 … redis_db`},
	} {
		_, err := load(t, c.text)
		rest := fmt.Sprint(err)
		for part := range strings.SplitSeq("pools.yml"+c.want, " … ") {
			var found bool
			if _, rest, found = strings.Cut(rest, part); !found {
				t.Errorf("got %v\nwant %s", err, c.want)
				break
			}
		}
	}
}

func TestErrorsHidePasswords(t *testing.T) {
	texts := []string{
		edit("n0", "n0\n   - redis://:hunter2@host:6379:1"),
		edit("127.0.0.1:22121", "hunter2@host:1"),
		"alpha: {redis_auth:hunter2}",
	}
	for _, line := range []string{
		"redis_auth: *hunter2", "redis_auth: &hunter2", "redis_auth: !hunter2 x", "redis_auth: !a!hunter2", "redis_auth: #hunter2",
		"redis_auth: [hunter2]", "redis_auth: @hunter2", `redis_auth: "hunter2`, "redis_auth: “hunter2”", "redis_auth:hunter2",
		"node_tls: {key_file: hunter2}", "node_tls: hunter2", "node_tls: {key_file:hunter2}", "redis_auth_env: hunter2", "redis_auth_file: hunter2", "directory_password_env: hunter2",
		"redis_auth hunter2: x", "redis_auht: hunter2", "timeout: 5\n    redis_auth:hunter2",
	} {
		texts = append(texts, minimal+"  "+line+"\n")
	}
	for _, url := range []string{
		"redis://:hunter2", "http://:hunter2@h", "redis://u:hunter2/x@h", "redis://u:1/hunter2@h", "redis://u:1?hunter2@h",
		"redis://u:1#hunter2@h", "redis://:%hunter2@h", "redis+sentinel://h?master_name=m&password=a&hunter2",
	} {
		texts = append(texts, edit("redis://127.0.0.1:6390", url))
	}
	for _, text := range texts {
		if _, err := load(t, text); err == nil || strings.Contains(err.Error(), "unter2") {
			t.Errorf("got %v for\n%s", err, text)
		}
	}
}

func TestParseServer(t *testing.T) {
	for line, want := range map[string]Server{
		" 10.0.0.1:6379:2 \t a ": {"a", "10.0.0.1:6379", 2},
		"db.example:6379:1":      {"db.example:6379", "db.example:6379", 1},
		"10.0.0.1:11211:1":       {"10.0.0.1", "10.0.0.1:11211", 1},
		"::1:6379:1000000":       {"::1:6379", "[::1]:6379", 1_000_000},
		"[::1]:6379:1":           {"::1:6379", "[::1]:6379", 1},
		"sentinel/my-master:3":   {"my-master", "sentinel/my-master", 3},
		"sentinel:6379:1":        {"sentinel:6379", "sentinel:6379", 1},
		"/tmp/r.sock:1":          {"/tmp/r.sock:", "/tmp/r.sock", 1},
		"/my dir/r.sock:1 é":     {"é", "/my dir/r.sock", 1},
	} {
		if got, err := ParseServer(line); err != nil || got != want {
			t.Errorf("ParseServer(%q) = %+v, %v; want %+v", line, got, err, want)
		}
	}
	for _, line := range []string{
		"", "h", "h:1", "::1:6379", "[::1]:6379", ":1:1", "h:0:1", "h:65536:1", "h:1:0", "h:1:+1", "h:1:2147483648", "/s", "/a:b:1",
		"h:1:1 a b", "h:1:1 a\x01", "h:1:1 \xff", "h:1:1 " + strings.Repeat("n", 256), "/" + strings.Repeat("s", 200) + ":1",
	} {
		if got, err := ParseServer(line); err == nil {
			t.Errorf("ParseServer(%q) = %+v, want an error", line, got)
		}
	}
}
