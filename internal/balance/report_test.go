package balance

import (
	"math"
	"reflect"
	"slices"
	"testing"
)

func sampleReport() report {
	return report{
		id: 7, tick: 300, rate: 12.5, poll: 3, pollAge: 1, pollTook: 1,
		entries: []entry{
			{node: keyOf("a"), count: counter{900, 30}, age: 4, load: 870, average: 869.5, read: true},
			{node: keyOf("b"), count: counter{1 << 40, 0}, load: 1, average: -0.25},
		},
	}
}

func TestReportSurvivesTheWire(t *testing.T) {
	want := sampleReport()
	if got, ok := decodeReport(want.encode()); !ok || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, ok)
	}
}

func TestMalformedReportsAreRefused(t *testing.T) {
	valid := sampleReport().encode()
	bad := [][]byte{append(slices.Clone(valid), 0), append([]byte{reportFormat + 1}, valid[1:]...)}
	for n := range valid {
		bad = append(bad, valid[:n])
	}
	for _, r := range []report{
		{rate: -1},
		{rate: math.NaN()},
		{pollAge: history + 1},
		{entries: []entry{{load: math.Inf(1)}}},
		{entries: make([]entry, maxEntries+1)},
	} {
		bad = append(bad, r.encode())
	}
	for i, b := range bad {
		if _, ok := decodeReport(b); ok {
			t.Errorf("accepted case %d, of %d bytes", i, len(b))
		}
	}
}

// FuzzReport checks that no report a peer can send stops placement.
func FuzzReport(f *testing.F) {
	f.Add(sampleReport().encode())
	f.Add(report{}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		r, ok := decodeReport(b)
		if !ok {
			return
		}
		if again, ok := decodeReport(r.encode()); !ok || !reflect.DeepEqual(again, r) {
			t.Fatalf("%+v came back as %+v", r, again)
		}
		l := newLedger(1, simInterval)
		l.setNodes([]Node{{1, "a", 1}, {2, "b", 3}})
		l.setOpen(1, true)
		l.setOpen(2, true)
		for unit := range uint64(10) {
			l.advance([]report{r})
			r.poll++
			if _, ok := l.place(unit, 1); !ok {
				t.Fatal("no node chosen")
			}
		}
	})
}
