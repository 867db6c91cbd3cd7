package proxy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const (
	errNoKeys    = "-ERR this script may use keys and declares none"
	errWholePool = "-ERR this script calls a command on the whole database"
	errPattern   = "-ERR this script looks for keys by a pattern"
)

func expect(t *testing.T, got, prefix string) {
	t.Helper()
	if !strings.HasPrefix(got, prefix) {
		t.Errorf("got %.300q, want %q", got, prefix)
	}
}

// library is the code of a library with one function.
func library(name, function, body string) string {
	return fmt.Sprintf("#!lua name=%s\nredis.register_function('%s', function(keys, args) %s end)", name, function, body)
}

func TestAScriptMayListOnlyTheKeysOfItsOwnUnit(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 4)
	rig.Config.PinPrefixes = []string{"jobs:"}
	p := rig.Start()
	c := twins{t, p.Dial(), startOracle(t)}
	const purge = "local found = redis.call('KEYS', ARGV[1] .. '*') for _, key in ipairs(found) do redis.call('DEL', key) end return #found"
	for i := range 25 {
		c.same("MSET", fmt.Sprint("plain:", i), "v", fmt.Sprint("{q}:", i), "v", fmt.Sprint("jobs:", i), "v")
	}
	expect(t, c.proxy.Do("EVAL", purge, "1", "plain:0", "plain:"), errPattern)
	expect(t, c.proxy.Do("EVAL", purge, "1", "{other}", "{q}:"), errPattern)
	expect(t, c.same("EVAL", purge, "1", "{q}", "{q}:"), ":25")
	expect(t, c.same("EVAL", purge, "1", "jobs:0", "jobs:"), ":25")
	c.run("DBSIZE")
	expect(t, c.proxy.Do("EVAL", "return server.call('DBSIZE')", "0"), errWholePool)
	c.run("EVAL return(redis.call('get',ARGV[1])) -1 k", "EVAL return(redis.call('get',KEYS[1])) 2 k")
}

func TestScriptsLoadedElsewhereAreReadToo(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	ctx := t.Context()
	loader := rig.Start().Client
	size := loader.ScriptLoad(ctx, "return redis.call('DBSIZE')").Val()
	incr := loader.ScriptLoad(ctx, "return redis.call('INCR', KEYS[1])").Val()
	c := rig.Start().Dial()
	c.Want("EVALSHA "+strings.ToUpper(size)+" 1 k", errWholePool)
	c.Want("EVALSHA "+strings.ToUpper(incr)+" 1 k", ":1")
	c.Want("EVALSHA_RO "+incr+" 0", errNoKeys)

	// The directory lacks this one, so the client is asked for it.
	const source = "return redis.call('GET', KEYS[1])"
	var get string
	for _, n := range rig.Nodes {
		get = n.Client.ScriptLoad(ctx, source).Val()
	}
	c.Want("EVALSHA "+get+" 1 k", "-NOSCRIPT")
	c.Want("SCRIPT EXISTS "+get+" "+incr, "*2\r\n:0\r\n:1")
	expect(t, c.Do("EVAL", source, "1", "k"), "$1\r\n1")
	c.Want("EVALSHA "+get+" 1 k", "$1\r\n1")

	late := rig.Start().Dial()
	late.Want("MULTI", "+OK")
	late.Want("EVALSHA "+incr+" 1 k", "+QUEUED")
	late.Want("EVALSHA "+strings.Repeat("a", 40)+" 1 k", "+QUEUED")
	late.Want("EXEC", "*2\r\n:2\r\n-NOSCRIPT")
}

func TestFunctionsAreReadAsScriptsAre(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	loader := rig.Start().Dial()
	expect(t, loader.Do("FUNCTION", "LOAD", `#!lua name=lib
		local function put(key) return redis.call('SET', key, 'v') end
		redis.register_function('by_arg', function(_, args) return put(args[1]) end)
		redis.register_function('by_key', function(keys) return put(keys[1]) end)
		redis.register_function{function_name = 'Echo', callback = function(_, args) return args[1] end, flags = {'no-writes'}}`), "$3")
	c := rig.Start().Dial()
	c.Want("FCALL by_arg 0 k", errNoKeys)
	c.Want("FCALL BY_ARG 0 k", errNoKeys)
	c.Want("FCALL by_key 1 k", "+OK")
	c.Want("FCALL_RO echo 0 hello", proxytest.Bulk("hello"))
	c.Want("FCALL later 0", "-ERR Function not found")

	// Each change through the other proxy holds from the moment it is acknowledged.
	expect(t, loader.Do("FUNCTION", "LOAD", library("second", "later", "return 1")), "$6")
	c.Want("FCALL later 0", ":1")
	expect(t, loader.Do("FUNCTION", "LOAD", "REPLACE", library("second", "later", "return redis.call('DBSIZE')")), "$6")
	c.Want("FCALL later 0", errWholePool)
	loader.Want("FUNCTION DELETE second", "+OK")
	expect(t, loader.Do("FUNCTION", "LOAD", library("second", "later", "return 2")), "$6")
	c.Want("FCALL later 0", ":2")
	c.Want("MULTI", "+OK")
	c.Want("FCALL by_arg 0 k", errNoKeys)
	c.Want("EXEC", "-EXECABORT")
}

func TestAPausedNodeDoesNotHoldUpFunctionsOnOthers(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	rig.Config.Timeout = time.Hour
	p := rig.Start()
	p.Fill(0, 10)
	c := p.Dial()
	key := rig.KeyOn(1)
	c.Want("GET "+key, proxytest.Bulk(key))
	expect(t, c.Do("FUNCTION", "LOAD", library("lib", "get", "return redis.call('GET', keys[1])")), "$3")
	rig.Nodes[0].Pause()
	defer rig.Nodes[0].Resume()
	c.Want("FCALL get 1 "+key, proxytest.Bulk(key))
}

func TestFunctionStatsShowARunningFunction(t *testing.T) {
	t.Parallel()
	p := proxytest.New(t, 1, "--busy-reply-threshold", "1").Start()
	spinner, c := p.Dial(), p.Dial()
	expect(t, c.Do("FUNCTION", "LOAD", library("lib", "spin", "while true do end")), "$3")
	c.Want("FUNCTION STATS", "*4")
	spinner.Want("FCALL nosuch 0", "-ERR Function not found") // its loop is connected before the node is busy
	spinner.SendRaw("FCALL spin 0\r\n")
	direct := proxytest.Dial(t, p.Pool().View().Nodes[0].Addr)
	direct.Await("PING", "-BUSY")
	redistest.Eventually(t, "the function to show", func() bool { return strings.Contains(c.Do("FUNCTION", "STATS"), "spin") })
	c.Want("FUNCTION KILL", "+OK")
	spinner.Expect("-ERR Script killed")
}
