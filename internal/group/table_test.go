package group

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/ideaproxy/ideaproxy/store"
)

var threeNodes = store.Topology{
	{ID: 1, Name: "a", Weight: 1, State: store.Active},
	{ID: 2, Name: "b", Weight: 1, State: store.Active},
	{ID: 5000, Name: "c", Weight: 2, State: store.Active},
}

func dealt(cut *Cut) *Table {
	t := New(cut)
	return t.With(t.Deal(t.GroupsOff(nil), threeNodes))
}

func follow(c Copy, records ...string) (Copy, error) {
	c, _, _, err := c.Follow(store.State{Table: store.TableState{Grouping: store.Grouped}, Records: records})
	return c, err
}

// randomChanges keeps to a few groups and names, so that they meet.
func randomChanges(random *rand.Rand, marks []store.Mark) (changes []Change) {
	for range 1 + random.IntN(12) {
		c := Change{Unit: store.Unit(random.IntN(4) * 21845)}
		c.Entry = store.Entry{Node: threeNodes[random.IntN(3)].ID, Mark: marks[random.IntN(len(marks))]}
		if random.IntN(4) > 0 {
			c.Unit = c.Unit<<48 | store.Unit(1+random.IntN(3))<<30
			c.Entry.Pinned = random.IntN(2) == 0
			c.Drop = random.IntN(3) == 0
		}
		changes = append(changes, c)
	}
	return changes
}

func TestATableAgreesWithAMapAndWithItsRecords(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	table := dealt(NewCut(16, false))
	model := maps.Collect(table.All())
	follower, err := follow(Copy{}, string(table.Encode()))
	for range 300 {
		changes := randomChanges(random, []store.Mark{0, 0, store.Moving})
		for _, c := range changes {
			if model[c.Unit] = c.Entry; c.Drop {
				delete(model, c.Unit)
			}
		}
		table = table.With(changes)
		if follower, err = follow(follower, string(EncodeChanges(changes))); err != nil {
			t.Fatal(err)
		}
		for _, c := range randomChanges(random, []store.Mark{0}) {
			want, own := model[c.Unit]
			if !own {
				want = model[c.Unit>>48]
			}
			if table.Entry(c.Unit) != want || follower.Table.Entry(c.Unit) != want || table.Overrides() != len(model)-1<<16 {
				t.Fatalf("%x is at %+v and %+v, not %+v", c.Unit, table.Entry(c.Unit), follower.Table.Entry(c.Unit), want)
			}
		}
	}
	if whole, _ := follow(follower, string(table.Encode())); err != nil || !maps.Equal(maps.Collect(whole.Table.All()), model) {
		t.Error("a whole record reads back differently")
	}
}

func TestTheHoldingsOfAllNodesButAnyOneGiveTheTable(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	table := dealt(NewCut(16, false)).With(slices.Concat(randomChanges(random, []store.Mark{0}), randomChanges(random, []store.Mark{0})))
	for _, silent := range threeNodes {
		got := New(table.cut)
		for _, n := range threeNodes {
			var parts [][]byte
			for i := range Parts {
				parts = append(parts, table.Holdings(n.ID, i))
			}
			if _, err := table.WithHoldings(n.ID+1, parts); !errors.Is(err, ErrContested) {
				t.Errorf("another node's holdings: %v", err)
			}
			if n != silent {
				got, _ = got.WithHoldings(n.ID, parts)
			}
		}
		got = got.WithRest(silent.ID)
		for u, want := range table.All() {
			if got.Entry(u).Node != want.Node {
				t.Fatalf("without %s, %x is at %+v, not %+v", silent.Name, u, got.Entry(u), want)
			}
		}
	}
}

func TestAGroupLosesNoOverrideWhileItIsBeingMoved(t *testing.T) {
	const name = 7<<48 | 1<<30
	away, home := store.Entry{Node: 2}, store.Entry{Node: 1}
	for mark, dropped := range map[store.Mark]bool{0: true, store.Moving: false} {
		table := New(NewCut(16, false)).With([]Change{{Unit: 7, Entry: store.Entry{Node: 1, Mark: mark}}, {Unit: name, Entry: away}})
		table = table.With(table.Swap([]store.Swap{{Unit: name, Old: away, New: home}}, threeNodes))
		if table.Overridden(name) == dropped || table.Entry(name) != home {
			t.Errorf("with mark %q it is at %+v, and overridden is %v", mark, table.Entry(name), table.Overridden(name))
		}
	}
}

// Stored keys depend on these values.
func TestNamesAndRecordsArePinned(t *testing.T) {
	var plain, ring Cut
	err := errors.Join(json.Unmarshal([]byte(`{"id":"X","bits":16}`), &plain), json.Unmarshal([]byte(
		`{"id":"Y","bits":18,"ring":{"distribution":"ketama","hash":"md5","hash_tag":"e30=","names":["YQ==","Yg=="],"weights":[1,3]}}`), &ring))
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, key := range []string{"", "a", "key:1", "{t}x"} {
		u, _ := store.Naming{HashTag: "{}", Bits: 64}.Unit([]byte(key))
		if g, _ := (store.Naming{HashTag: "{}", Bits: 16}).Unit([]byte(key)); plain.Name([]byte(key), u) != u || plain.GroupOf(u) != g {
			t.Errorf("%q has another name or group than its units", key)
		}
		got = append(got, strconv.FormatUint(uint64(ring.Name([]byte(key), u)), 16))
	}
	changes := []Change{{Unit: 9<<48 | 1, Entry: store.Entry{Node: 300, Pinned: true, Mark: store.Moving, Arg: 2}}, {Unit: 1, Entry: store.Entry{Node: 300}}}
	holdings := New(&plain).With(changes).Holdings(300, 0)
	got = append(got, strconv.FormatUint(uint64(plain.Name(nil, 5)), 16), hex.EncodeToString(EncodeChanges(changes)),
		hex.EncodeToString(slices.Concat(holdings[:1], holdings[128:])), strconv.FormatUint(Digest(&plain, holdings), 16))
	want := []string{
		"3bd1b6cdd4763a66", "ddbb13b53f2952c4", "2f52655236f4d053", "67b5002c06b8ffe0", "100005",
		"430009000000000001016dac020200000000000000010000ac0200", "02000900000000000170", "9f3ab9258d982378",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %#v", got)
	}
}

func FuzzRecord(f *testing.F) {
	whole := dealt(NewCut(16, false)).Encode()
	base, _ := follow(Copy{}, string(whole))
	for _, seed := range []string{"", "C", "W", "W{}\n", `W{"bits":16,"ring":{"names":[""],"weights":[0]}}`, string(whole[:len(whole)/2]), "C\x00\x00\x00\x00\x00\x0f\xff\xff\x00\x00\x01\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, record string) {
		c, err := follow(base, record)
		if err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		if again, _ := follow(Copy{}, string(cmp.Or(c.Table, base.Table).Encode())); again.Table == nil {
			t.Error("what was read cannot be written")
		}
	})
}
