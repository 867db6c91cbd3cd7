package config

import (
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

const ring = `ring:
  listen: 127.0.0.1:22121
  redis: true
  servers:
   - 127.0.0.1:6381:1 n0
   - 127.0.0.1:6382:1 n1
`

func TestRingsTakeWhatTwemproxyTakes(t *testing.T) {
	other := strings.NewReplacer("ring", `"a{b}"`, "22121", "22122").Replace(ring)
	pools := mustLoad(t, ring+"   - 127.0.0.1:6381:2147483647 again\n  timeout: 2147483647\n"+other+"  distribution: modula\n  hash: md5\n")
	if p := pools[0]; p.Distribution != "ketama" || p.Hash != "fnv1a_64" || len(p.Servers) != 3 {
		t.Errorf("got %+v", p)
	}
	if p := pools[1]; p.Distribution != "modula" || p.Hash != "md5" {
		t.Errorf("got %+v", p)
	}
}

func TestRingsIgnoreIdeasKeys(t *testing.T) {
	if got := mustLoad(t, ring+"  directory: redis://h\n  pin_prefixes: [a]\n"); !reflect.DeepEqual(got, mustLoad(t, ring)) {
		t.Errorf("got %+v", got)
	}
}

func TestMigrationExamplesDescribeOneRing(t *testing.T) {
	before, _, err := Load("../../examples/twemproxy.yml")
	if err != nil {
		t.Fatal(err)
	}
	after, _, err := Load("../../examples/adopting.yml")
	if err != nil {
		t.Fatal(err)
	}
	want := before[0]
	want.Distribution, want.AdoptFrom, want.Directory = "", "ketama", "redis://127.0.0.1:6390"
	if !reflect.DeepEqual(after[0], want) {
		t.Errorf("got %+v\nwant %+v", after[0], want)
	}
}

func TestARingMayBeAdoptedIntoGroups(t *testing.T) {
	for _, bits := range []int{16, 20, 64} {
		more := fmt.Sprintf("  distribution: idea\n  directory: redis://h\n  adopt_from: modula\n  unit_bits: %d\n", bits)
		if p := mustLoad(t, ring+more)[0]; p.AdoptFrom != "modula" || p.UnitBits != bits {
			t.Errorf("got %+v", p)
		}
	}
}

// A regroup goes by max_overrides, so a per-key pool may have it too.
func TestMaxOverridesSuitsEitherKindOfPool(t *testing.T) {
	for more, want := range map[string]int{"": 0, "  max_overrides: 1\n": 1, "  unit_bits: 16\n  max_overrides: 1000000\n": 1_000_000} {
		if got := mustLoad(t, minimal+more)[0].MaxOverrides; got != want {
			t.Errorf("with %q: got %d, want %d", more, got, want)
		}
	}
}

func TestWarnings(t *testing.T) {
	const adopting = "  distribution: idea\n  directory: redis://h\n  adopt_from: ketama\n"
	for more, want := range map[string]string{
		"":                           "",
		"  hash: crc32\n":            `:7: pool "ring": hash: crc32`,
		"  hash: crc32\n" + adopting: `:7: pool "ring": hash: crc32`,
		"  hash: crc32\n  distribution: modula\n": "",
		"  redis_auth: hunter2\n  redis_db: 3\n":  `:8: pool "ring": redis_db: with a password, twemproxy left its keys in database 0`,
		"  redis_db: 3\n":                         "",
		"   - h:1:119 n2\n   - h:2:100 n3\n":      `:5: pool "ring": servers: the weight of n0`,
		"   - h:1:100 n2\n":                       "",
		"  max_overrides: 5\n":                    `:7: pool "ring": max_overrides: has no effect`,
		"  directory: redis://:hunter2@h\n":       `:7: pool "ring": directory: has no effect`,
	} {
		_, warnings, err := Load(write(t, filepath.Join(t.TempDir(), "pools.yml"), ring+more))
		got := strings.Join(warnings, "\n")
		if err != nil || !strings.Contains(got, want) || (want == "") != (got == "") || strings.Contains(got, "hunter2") {
			t.Errorf("with %q: got %q, %v; want %q", more, got, err, want)
		}
	}
}
