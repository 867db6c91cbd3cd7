package vms

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func file(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "data.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestReadsWhatSpreadsheetsSave(t *testing.T) {
	const plain = "CPU1,RAM1,CPU2,RAM2\n1,2,3,4\n"
	for _, text := range []string{
		plain, "\ufeff" + plain, "\xff\xfe" + strings.Join(strings.Split(plain, ""), "\x00") + "\x00",
		"Our hosts\r\n\r\nram2; cpu1 ;cpu2;RAM1;note\r\n;;;;\r\n4;1,0;3;2;x\r\n",
	} {
		if got, err := readHosts(file(t, text)); err != nil || !slices.Equal(got, []size{{4, 6}}) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		plain + "1.000,2,3,4": `line 3: "1.000"`, plain + "1,000,2,3,4": "line 3: 5 cells", plain + "1,2": "line 3",
		"a,b\n1,2": "headings", "CPU1,RAM1,CPU2,RAM2": "no rows",
	} {
		if _, err := readHosts(file(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %s", text, err, want)
		}
	}
}

func TestPeersSpreadOrPack(t *testing.T) {
	hosts, v := []size{{4, 4}, {4, 4}}, vm{size: size{2, 1}}
	spread := summary{}
	for i, want := range []summary{spread, spread, {deviation: 0.5, empty: 1, room: 1}} {
		if got := peers[i+1].simulate(hosts, []vm{v, v}, 1).summarize(size{4, 4}); got != want {
			t.Errorf("%s: %+v, want %+v", peers[i+1].name, got, want)
		}
	}
	v.apart = "g"
	for _, peer := range peers {
		if f := peer.simulate(hosts, []vm{v, v, v}, 1); f.refused != 1 || f.summarize(v.size).broken != 0 {
			t.Errorf("%s: %+v", peer.name, f)
		}
	}
	f := newFleet(hosts)
	for range 3 {
		f.put(v, 0)
	}
	if got := f.summarize(v.size).broken; got != 2 {
		t.Errorf("%d rules broken, want capacity and the group", got)
	}
}

// This is also the test that killed placers leave use equal to the sum of the VMs.
func TestEveryPartRuns(t *testing.T) {
	var out strings.Builder
	cmd := Command()
	cmd.SetOut(&out)
	cmd.SetArgs([]string{
		file(t, "CPU1,RAM1,CPU2,RAM2\n"+strings.Repeat("64,128,64,128\n", 10)),
		file(t, "flavor_vcpus,flavor_ram,strategy,group\n"+strings.Repeat("2,4,anti-affinity,7\n", 12)),
		"--placements", "1200", "--large-fleet", "50", "--kills", "4", "--clients", "16",
	})
	if err := cmd.ExecuteContext(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{`only: 12 VMs.*\n.*\nIDEA, two placers +0 +0 `, `affinity: 12 VMs.*\n.*\nIDEA, two placers +2 +0 `, `\n50 +2 `, "1200 VMs placed through 4 kills"} {
		if !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("no %s in\n%s", want, &out)
		}
	}
}
