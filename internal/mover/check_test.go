package mover_test

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/big"
	"math/bits"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestSweepDropsDeadEntriesOnly(t *testing.T) {
	proxytest.PerKeyOnly(t, "sweep that drops entries by their marks")
	t.Parallel()
	rig := proxytest.New(t, 3)
	p := rig.Start()
	p.Fill(0, 5000)
	c := p.Dial()
	for i := 2000; i < 5000; i++ {
		c.Send("DEL", proxytest.Key(i))
	}
	for range 3000 {
		c.Expect(":1")
	}
	c.Want("MSET {t}a 1 {t}b 1", "+OK")
	c.Want("DEL {t}a", ":1")
	p.Must(func(m *mover.Mover) error {
		report, err := m.Sweep(t.Context(), true, proxytest.Quiet)
		if report.Dropped != 3000 || p.Pool().Status(t.Context()).Entries != 5001 {
			t.Errorf("the dry run gave %+v", report)
		}
		return err
	})
	report := must(p.Sweep())
	if s := p.Pool().Status(t.Context()); report.Dropped != 3000 || s.Entries != 2001 || s.CacheKeys != 2001 {
		t.Errorf("dropped %d, leaving %d entries and %d cached", report.Dropped, s.Entries, s.CacheKeys)
	}
	p.Verify(0, 2000)
	c.Want("GET {t}b", "$1")
}

func TestTheSweepRunsOnATimer(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.SweepInterval = 100 * time.Millisecond
	p := rig.Start()
	p.Dial().Want("SET brief v PX 1", "+OK")
	redistest.Eventually(t, "the entry to go", func() bool { return p.Pool().Status(t.Context()).Entries == 0 })
}

func TestAKeyWrittenDuringASweepKeepsItsEntry(t *testing.T) {
	proxytest.PerKeyOnly(t, "sweep that drops entries by their marks")
	t.Parallel()
	rig := proxytest.New(t, 2)
	p, gate := rig.StartGated(mover.SweepMarked)
	c := rig.Start().Dial()
	c.Want("MSET back v gone v", "+OK")
	c.Want("DEL back gone", ":2")
	done := make(chan mover.SweepReport)
	go func() { done <- must(p.Sweep()) }()
	gate.Await()
	c.Want("SET back again", "+OK")
	gate.Open()
	if report := <-done; report.Dropped != 1 {
		t.Errorf("%+v", report)
	}
	p.Dial().Want("GET back", proxytest.Bulk("again"))
}

func TestCheckFindsAndFixes(t *testing.T) {
	proxytest.PerKeyOnly(t, "orphans")
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	c := p.Dial()
	c.Want("MSET twice real stray real kept real", "+OK")
	for _, key := range []string{"twice", "stray", "kept"} {
		rig.Nodes[1-rig.Holders(key)[0]].Client.Set(t.Context(), key, "planted", 0)
	}
	c.Want("DEL stray", ":1")
	rig.Nodes[0].Client.MSet(t.Context(), "orphan\n", "planted", "{o}0", "planted")
	rig.Nodes[1].Client.MSet(t.Context(), "{o}1", "planted")
	c.Want("MGET twice stray", "*2\r\n$4\r\nreal\r\n$-1")

	report := p.Check(false)
	if want := (map[mover.Kind]int64{mover.Duplicate: 2, mover.Stray: 1, mover.Orphan: 3}); !maps.Equal(report.Counts, want) {
		t.Fatalf("%+v", report)
	}
	if listed := fmt.Sprint(report.List); !strings.Contains(listed, `"orphan\n"`) {
		t.Errorf("a key is not quoted: %s", listed)
	}
	other := must(p.Pool().Locate(t.Context(), "kept")).Node == "n0"
	resolve := func(key string, onN1 bool) {
		p.Must(func(m *mover.Mover) error {
			return m.Resolve(t.Context(), key, map[bool]string{false: "n0", true: "n1"}[onN1])
		})
	}
	resolve("kept", other)
	if report = p.Check(true); report.Problems() != 1 {
		t.Errorf("the orphan on a second node should be left: %+v", report)
	}
	resolve("{o}1", true)
	wantSound(t, p)
	if got := fmt.Sprint(p.Client.MGet(t.Context(), "twice", "stray", "kept", "orphan\n", "{o}0", "{o}1").Val()); got != "[real <nil> planted planted planted planted]" {
		t.Error(got)
	}
}

// colliding returns two 16-byte keys with one xxhash, by undoing the round that takes in the second word.
func colliding() (a, b string) {
	const p1, p2, p4, p5 = 11400714785074694791, 14029467366897019727, 9650029242287828579, 2870177450012600261
	inverse := func(n uint64) uint64 {
		return new(big.Int).ModInverse(new(big.Int).SetUint64(n), new(big.Int).Lsh(big.NewInt(1), 64)).Uint64()
	}
	round := func(word uint64) uint64 { return bits.RotateLeft64(word*p2, 31) * p1 }
	state := func(word uint64) uint64 { return bits.RotateLeft64((p5+16)^round(word), 27)*p1 + p4 }
	second := bits.RotateLeft64((state(1)^state(2))*inverse(p1), -31) * inverse(p2)
	key := func(x, y uint64) string {
		return string(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, x), y))
	}
	return key(1, 0), key(2, second)
}

func TestCheckFindsPlainKeysThatShareAUnit(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.HashTag = ""
	p := rig.Start()
	a, b := colliding()
	p.Client.MSet(t.Context(), a, 1, b, 2, "other", 3)
	if report := p.Check(false); report.Counts[mover.Collision] != 2 || report.Problems() != 2 {
		t.Errorf("%+v", report)
	}
}

func TestARebuildMergesUnitsAndRefusesToChooseBetweenValues(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2, "--hash-max-listpack-entries", "0")
	for i, n := range rig.Nodes {
		c := proxytest.Dial(t, n.Addr)
		c.Want(fmt.Sprintf("MSET {t}%d v same v differs %d {u}differs %d {u}%d v", i, i, i, i), "+OK")
		for f := range 50 { // equal, but DUMP orders them differently
			c.Want(fmt.Sprintf("HSET hash f%d v", f), ":1")
		}
	}
	p := rig.Start()
	c := p.Dial()
	c.Want("EXISTS {t}0 {t}1 same hash", ":4")
	c.Want("GET differs", "-ERR the key has different values")
	c.Want("SET {u}0 v", "-ERR the key has different values")
	_, err := p.Drain(rig.Holders("{u}0")[0], mover.MoveOptions{})
	wantError(t, err, "conflict")

	for key, node := range map[string]int{"differs": 0, "{u}differs": 1} {
		p.Must(func(m *mover.Mover) error { return m.Resolve(t.Context(), key, proxytest.Name(node)) })
		c.Want("GET "+key, proxytest.Bulk(fmt.Sprint(node)))
	}
	c.Want("EXISTS {u}0 {u}1", ":2")
	wantSound(t, p)
}

func TestANodeThatComesBackWithOthersKeysIsNotEmptied(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	p.Fill(0, 100)
	must(rig.Nodes[0].Client.Save(t.Context()).Result())
	p.Add()
	must(p.Drain(0, mover.MoveOptions{}))
	p.Must(func(m *mover.Mover) error { return m.Add(t.Context(), nodeRecord(rig, 0), mover.AddOptions{}) })
	rig.Nodes[0].Restart()
	p.AwaitState(0, "dirty")
	wantError(t, p.Pool().Operate(func(m *mover.Mover) error { return m.Clean(t.Context(), "n0") }), "100 of the 100 keys")
	p.Fill(100, 200)
	if keys := rig.Nodes[0].Keys(); keys != 100 {
		t.Fatalf("the dirty node has %d keys", keys)
	}
	p.Check(true)
	p.AwaitState(0, "active")
	p.Verify(0, 200)
}
