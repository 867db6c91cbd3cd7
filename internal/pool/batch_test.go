package pool

import (
	"testing"

	"github.com/ideaproxy/ideaproxy/store"
)

func TestAnAnswerReadUnderARingDoesNotOutliveIt(t *testing.T) {
	b := Batch{}
	b.Look(1)
	b.ring = true
	if _, trusted := b.Answer(&View{Layout: &Layout{}}, 1); trusted {
		t.Error("a key that was not yet recorded would read as absent")
	}
}

func TestALateAnswerIsTrustedOnlyIfItsUnitIsKnownUnchanged(t *testing.T) {
	changed := func(after, seq uint64, u store.Unit) *Change {
		return &Change{after: after, seq: seq, units: map[store.Unit]struct{}{u: {}}}
	}
	v := &View{Layout: &Layout{}, Seq: 8, recent: []*Change{changed(4, 5, 1), changed(5, 8, 2)}}
	for _, c := range []struct {
		read    uint64
		unit    store.Unit
		trusted bool
	}{{9, 2, true}, {8, 2, true}, {7, 2, false}, {5, 1, true}, {4, 1, false}, {4, 3, true}, {3, 3, false}} {
		b := Batch{}
		b.Look(c.unit)
		b.seq = c.read
		if _, trusted := b.Answer(v, c.unit); trusted != c.trusted {
			t.Errorf("%+v", c)
		}
	}
}
