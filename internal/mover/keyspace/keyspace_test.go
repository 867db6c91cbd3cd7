package keyspace

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover/report"
	"github.com/ideaproxy/ideaproxy/store"
)

func TestAQuarantineNameGivesBackItsKey(t *testing.T) {
	const name = "ideaproxy:{}:kept:17:user:{1}:x"
	if got := QuarantineName(report.Kept, 17, "user:{1}:x"); got != name {
		t.Errorf("named %s", got)
	}
	if q, ok := parseQuarantined(name); !ok || q != (Quarantined{name, report.Kept, 17, "user:{1}:x"}) {
		t.Errorf("parsed as %+v, %v", q, ok)
	}
	for _, other := range []string{QuarantineFlag, QuarantinePrefix + "kept:soon:key"} {
		if q, ok := parseQuarantined(other); ok {
			t.Errorf("%s parsed as %+v", other, q)
		}
	}
}

func TestALooseTagIsSharedOnlyWithAnotherKey(t *testing.T) {
	tags := &TagCounter{Naming: store.Naming{Bits: 64}, tags: map[store.Unit]tagCount{}}
	_ = tags.count([]string{"{a}1", "{a}2", "{twice}1", "{twice}1", "{b}1", "ideaproxy:{pool}:meta"})
	for key, want := range map[string]bool{"{a}1": true, "{twice}1": false, "{b}2": true, "{pool}1": false, "plain": false} {
		id, _ := tags.Naming.Unit([]byte(key))
		if got, err := tags.FirstShared([]Unit{{ID: id, Keys: []string{key}}}); err != nil || (got == key) != want {
			t.Errorf("%s: %q, %v", key, got, err)
		}
	}
}
