package balance

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"hash/fnv"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func execute(ctx context.Context, args ...string) (string, error) {
	var out bytes.Buffer
	cmd := Command()
	cmd.SetArgs(args)
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	err := cmd.ExecuteContext(ctx)
	return out.String(), err
}

func rows(t *testing.T, args string) map[string]result {
	t.Helper()
	out, err := execute(t.Context(), strings.Fields(args+" --format json")...)
	var results []result
	if err := errors.Join(err, json.Unmarshal([]byte(out), &results)); err != nil {
		t.Fatal(err)
	}
	byName := map[string]result{}
	for _, r := range results {
		r.Nanoseconds, r.Bytes = 0, 0 // the only figures that a seed does not decide
		byName[r.Scheme] = r
	}
	return byName
}

func TestEachSchemeKeepsItsKnownPromise(t *testing.T) {
	got := rows(t, "--nodes 8 --keys 20000")
	for _, s := range schemes {
		r := got[s.name]
		if r.MaxOverMean < 1 || r.MaxOverMean > 1.6 || math.Abs(r.JoinMoved-100.0/9) > 5 || math.Abs(r.LeaveMoved-100.0/8) > 5 {
			t.Errorf("%+v", r)
		}
		if (s.ring != nil) != (r.JoinLost > 0) {
			t.Errorf("%s loses %v%% on a join", s.name, r.JoinLost)
		}
	}
	for _, name := range []string{"idea", "greedy", "adaptive"} {
		if r := got[name]; r.Gap > 2 || r.Probes < 1 || r.Probes > 4 {
			t.Errorf("%+v", r)
		}
	}
	for _, name := range []string{"ketama-md5", "groupcache", "rendezvous", "jump"} {
		if r := got[name]; r.LeaveLost != 0 {
			t.Errorf("%s is not consistent: %+v", name, r)
		}
	}
	if got["maglev"].LeaveLost == 0 {
		t.Error("maglev should disturb a few keys of other nodes")
	}
}

func TestEverySchemeHonoursWeights(t *testing.T) {
	for _, r := range rows(t, "--nodes 6 --keys 20000 --mixed --sizes uniform --churn 1") {
		if r.MaxOverMean > 1.9 { // ignoring them gives 2.3
			t.Errorf("%+v", r)
		}
	}
}

func TestMaglevKeepsItsTableSizeWhenANodeJoins(t *testing.T) {
	if r := rows(t, "--nodes 1000 --keys 2000 --schemes maglev")["maglev"]; r.JoinMoved > 5 || r.LeaveMoved > 5 {
		t.Errorf("%+v", r)
	}
}

func TestBoundedHoldsItsBound(t *testing.T) {
	if r := rows(t, "--nodes 100 --keys 800 --schemes bounded")["bounded"]; r.MaxOverMean != 1.25 || r.Probes <= 1 {
		t.Errorf("%+v", r)
	}
}

func TestStaleRoutersHerdUnlessTheyCountEachOther(t *testing.T) {
	const args = "--keys 100000 --routers 8 --schemes idea"
	if herd, counted := rows(t, args+" --herd")["idea"], rows(t, args)["idea"]; counted.Gap > 16 || herd.Gap < 5*counted.Gap {
		t.Errorf("gap %v herding and %v counting", herd.Gap, counted.Gap)
	}
}

func TestSeedDecidesTheResult(t *testing.T) {
	const args = "--keys 5000 --sizes heavy --churn 2 --schemes idea --seed "
	if a, b, c := rows(t, args+"1")["idea"], rows(t, args+"1")["idea"], rows(t, args+"2")["idea"]; a != b || a == c {
		t.Errorf("seed 1 gave %+v and %+v, seed 2 gave %+v", a, b, c)
	}
}

func TestCircleIsTwemproxys(t *testing.T) {
	nodes, w := makeNodes(16, false, 1), syntheticWork(5000, "unit", 1)
	c, want := newCircle(nodes), newKetamaFNV(nodes, 16)
	for i := range w.keys {
		h := fnv.New64a()
		h.Write([]byte(w.key(i)))
		if got := nodes[c[c.find(uint32(h.Sum64()))].node].name; got != want(w.key(i)) {
			t.Fatalf("%s is on %s, want %s", w.key(i), got, want(w.key(i)))
		}
	}
}

func TestSizesHaveMeanOne(t *testing.T) {
	for law := range sizeDistributions {
		w, total := syntheticWork(200_000, law, 1), 0.0
		for i := range w.keys {
			total += w.size(i)
		}
		if mean := total / float64(w.keys); math.Abs(mean-1) > 0.1 {
			t.Errorf("%s sizes have mean %v", law, mean)
		}
	}
}

func TestSweepWritesCSVAndPlot(t *testing.T) {
	path := filepath.Join(t.TempDir(), "gap.svg")
	out, err := execute(t.Context(), "--keys", "1000,100", "--schemes", "idea,jump", "--format", "csv", "--plot", path)
	if err != nil {
		t.Fatal(err)
	}
	records, err := csv.NewReader(strings.NewReader(out)).ReadAll()
	if err != nil || len(records) != 5 || !slices.Equal(records[4][:4], []string{"jump", "16", "1000", "1"}) {
		t.Errorf("got %v, %v", records, err)
	}
	if svg, err := os.ReadFile(path); !bytes.Contains(svg, []byte(">jump<")) {
		t.Errorf("the plot does not name jump: %v", err)
	}
}

func TestTraceForms(t *testing.T) {
	for _, text := range []string{
		"a 3\nb 5\na 9\n", "\ufeffa,3\r\n\r\nb,5", "\"a\";3\n b ; 5 \n", "a\t3\nb\t5\n", "\xff\xfea\x00 \x003\x00\n\x00b\x00 \x005\x00",
	} {
		w, err := readTrace(strings.NewReader(text))
		if err != nil || w.keys != 2 || w.key(0) != "a" || w.key(1) != "b" || w.size(0) != 3 || w.meanSize != 4 {
			t.Errorf("%q: %d keys, %v", text, w.keys, err)
		}
	}
	for text, want := range map[string]string{
		"": "no keys", "a 0": "no keys", "key,size\na,1": "header", "a 1\nb": "line 2", "a 1.5": "whole number",
		"a 1 2": "3 fields", "a\rb\r": "line ends", strings.Repeat("a", 1<<17): "64 KiB",
	} {
		if _, err := readTrace(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", text, err, want)
		}
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for _, args := range []string{
		"--nodes 1", "--nodes 100001", "--keys 0", "--routers 33", "--news 0", "--churn -1",
		"--sizes big", "--format xml", "--schemes best", "--plot a.svg", "--plot a.png --keys 1,2",
	} {
		words := strings.Fields(args)
		if _, err := execute(t.Context(), words...); err == nil || !strings.Contains(err.Error(), words[0]) {
			t.Errorf("%s: got %v", args, err)
		}
	}
}

func TestInterruptStopsTheRun(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := execute(ctx, "--keys", "1000"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
