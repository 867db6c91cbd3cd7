package proxy_test

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// mockModule compiles testdata/module.c, and returns the arguments that load it.
func mockModule(t *testing.T) []string {
	t.Helper()
	if _, err := exec.LookPath("gcc"); err != nil {
		t.Skip("the mock module needs gcc")
	}
	path := filepath.Join(t.TempDir(), "module.so")
	if out, err := exec.Command("gcc", "-shared", "-fPIC", "-o", path, "testdata/module.c").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return []string{"--loadmodule", path}
}

// twins is a connection to a proxy, and one to a plain Redis that gets the same commands.
type twins struct {
	t             *testing.T
	proxy, oracle *proxytest.Conn
}

// same checks that both give one reply, and returns it.
func (c twins) same(args ...string) string {
	c.t.Helper()
	got, want := c.proxy.Do(args...), c.oracle.Do(args...)
	if got != want {
		c.t.Errorf("%q\nproxy %q\nRedis %q", args, got, want)
	}
	return got
}

// run is same for commands that are split at spaces.
func (c twins) run(commands ...string) {
	c.t.Helper()
	for _, command := range commands {
		c.same(strings.Fields(command)...)
	}
}

func (c twins) hello(protocol string) {
	c.t.Helper()
	c.proxy.Want("HELLO "+protocol, "")
	c.oracle.Want("HELLO "+protocol, "")
}

func TestModuleCommandsGetTheKeysThatTheyDoNotDeclare(t *testing.T) {
	t.Parallel()
	module := mockModule(t)
	rig := proxytest.New(t, 4, module...)
	p := rig.Start()
	c := twins{t, p.Dial(), proxytest.Dial(t, redistest.Start(t, module...).Addr)}
	var onEachNode [4][]string
	for i := range 80 {
		key := proxytest.Key(i)
		c.same("SET", key, key)
		holder := rig.Holders(key)[0]
		onEachNode[holder] = append(onEachNode[holder], key)
	}
	// withKeys puts keys of four nodes, which no command has gathered yet, in place of A to D.
	used := 0
	withKeys := func(commands string) []string {
		for i, name := range []string{" A", " B", " C", " D"} {
			commands = strings.ReplaceAll(commands, name, " "+onEachNode[i][used])
		}
		used++
		return strings.Split(commands, ";")
	}

	before := rig.Counts()
	c.run(withKeys("JSON.MGET A B C D $;json.mget none D A $;JSON.MGET none $;JSON.MGET A;JSON.DEBUG MEMORY B;MOCK get C")...)
	if after := rig.Counts(); !slices.Equal(before, after) {
		t.Errorf("reading moved keys: %v became %v", before, after)
	}
	for _, commands := range []string{
		"MSET {a} 1 {b} 2 {c} 3 {d} 4;JSON.MGET {a} {b} {c} {d} A $",
		"MULTI;JSON.MGET A B C D $;EXEC",
		"JSON.MSET A $ 1 B $ 2 new $ 3;MGET A B new",
		"TS.MADD A 0 1 B 0 2 C 0 3;MGET A B C",
		"CMS.MERGE A 3 B C D WEIGHTS 1 1 1;CMS.MERGE A x B",
		"TDIGEST.MERGE A 2 B C OVERRIDE",
		"TS.CREATERULE A B aggregation avg 1;TS.DELETERULE C D",
	} {
		c.run(withKeys(commands)...)
	}
	for _, command := range []string{"TS.MGET FILTER a=b", "FT.SEARCH index *", "MOCK COUNT"} {
		c.proxy.Want(command, "-ERR ideaproxy does not support")
	}
	c.proxy.Want("EVAL return(redis.call('FT.SEARCH',KEYS[1],'*')) 1 index", "-ERR this script calls a command on the whole database")
}

func TestACommandThatOnlyALaterNodeHasIsLearnt(t *testing.T) {
	t.Parallel()
	rig := proxytest.Of(t, redistest.Start(t), redistest.Start(t), redistest.Start(t, mockModule(t)...))
	p := rig.Start()
	p.Fill(0, 10)
	c := p.Dial()
	key := rig.KeyOn(1)
	c.Want("MOCK GET "+key, "*1\r\n"+proxytest.Bulk(key))
	c.Want("MOCK GET "+rig.KeyOn(0), "-ERR unknown command 'MOCK'")
}
