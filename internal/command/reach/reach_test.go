package reach

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

var naming = store.Naming{HashTag: "{}", Bits: 64, PinPrefixes: []string{"pin:"}}

// check takes an input of the form "keys / args".
func check(r *Reach, input string) error {
	keys, args, _ := bytes.Cut([]byte(input), []byte("/"))
	return new(Checker).Check(r, naming, 0, bytes.Fields(keys), bytes.Fields(args))
}

var scripts = []struct {
	source, input string
	want          error
}{
	// Ways to spell a call.
	{`return server.call('DBSIZE')`, "", ErrWholePool},
	{`local call = redis.call return call('flushdb')`, "k", ErrWholePool},
	{`local r = redis; local c; c = r.pcall; c "randomkey"`, "k", ErrWholePool},
	{`redis['call']([[DBSIZE]])`, "k", ErrWholePool},
	{`redis . call --[==[ ]] ]==] ([=[dbsize]=])`, "k", ErrWholePool},
	{`redis.call('\100b' .. "size")`, "k", ErrWholePool},
	{`pcall(redis.call, 'dbsize')`, "k", ErrWholePool},
	{`_G.redis[ARGV[1]]('dbsize')`, "k / call", ErrWholePool},
	{`rawget(_G, 'redis').call('dbsize')`, "k", ErrWholePool},
	{`local t = {go = redis.call} t.go('dbsize')`, "k", ErrWholePool},
	{`local function get() return redis.call end get()('dbsize')`, "k", ErrWholePool},
	{`local function run(...) return redis.call(...) end run('get', KEYS[1]) run('dbsize')`, "k", ErrWholePool},
	{`for _, name in ipairs{'ping', 'dbsize'} do redis.call(name) end`, "k", ErrWholePool},
	{`string.gsub('x', '.', function() redis.call('dbsize') end)`, "k", ErrWholePool},
	{`return setmetatable({}, {__index = function() return redis.call('dbsize') end}).x`, "k", ErrWholePool},
	{`local s = [[--]] redis.call('dbsize')`, "k", ErrWholePool},
	{"#!lua flags=no-writes\nredis.call('dbsize')", "k", ErrWholePool},
	{`return loadstring(ARGV[1])()`, "/ x", ErrNoKeys},
	{`local call = redis.call return call('get', ARGV[1])`, "/ k", ErrNoKeys},

	// What only looks like one.
	{`return "redis.call('dbsize')" .. [[redis.call('get', 'k')]] -- redis.call('flushdb')`, "", nil},
	{`local call = redis.call return call('time'), redis.sha1hex('dbsize'), 1e-3, .5, 0x1F`, "", nil},
	{`local function unused() redis.call('dbsize') end return 1`, "", nil},
	{`local c = redis.call do local c = tostring c('dbsize') end`, "", nil},

	// Commands named in the input.
	{`return redis.call(ARGV[1])`, "k / DbSize", ErrWholePool},
	{`return redis.call(ARGV[1], KEYS[1], ARGV[2])`, "k / set flushall", nil},
	{`return redis.call(ARGV[1], ARGV[2], 'hi')`, "/ publish news", nil},
	{`return redis.call(ARGV[1], ARGV[2])`, "k / get other", ErrUndeclared},
	{`return redis.call(unpack(ARGV))`, "k / keys *", ErrPattern},
	{`return redis.call(unpack(ARGV, 2))`, "{a} / x scan 0 match {a}*", nil},
	{`return redis.call(string.upper(ARGV[1]))`, "k / flushdb", ErrWholePool},
	{`table.remove(ARGV, 1) return redis.call(ARGV[1])`, "k / ping dbsize", ErrWholePool},
	{`local function push(how, id) redis.call(how, KEYS[1], id) end push((ARGV[2] and 'R' or 'L') .. 'PUSH', ARGV[1])`, "k / keys", nil},

	// Patterns.
	{`return redis.call('keys', 'user:*')`, "user:1", ErrPattern},
	{`return redis.call('keys', '{a}*')`, "", ErrPattern},
	{`return redis.call('keys', KEYS[1] .. ':*')`, "x{a}", nil},
	{`return redis.call('keys', KEYS[1] .. ':*')`, "a", ErrPattern},
	{`return redis.call('keys', KEYS[1])`, "a", nil},
	{`return redis.call('keys', ARGV[1])`, "{a} / *{a}", ErrPattern},
	{`return redis.call('keys', ARGV[1])`, "{a?} / {a?}*", ErrPattern},
	{`return redis.call('keys', ARGV[1])`, `{a?} / {a\?}*`, nil},
	{`return redis.call('keys', ARGV[1])`, "pin:a / pin:*", nil},
	{`return redis.call('keys', ARGV[1])`, "pin:a / pi*", ErrPattern},
	{`return redis.call('keys', redis.call('get', KEYS[1]))`, "{a}", ErrPattern},
	{`return redis.call('keys', KEYS[1] .. redis.call('get', KEYS[1]))`, "{a}", nil},
	{`local p = ARGV[1] p = p .. '*' return redis.call('keys', p)`, "{a} / {a}:", nil},
	{`local p = KEYS[1] if ARGV[1] then p = '' end return redis.call('keys', p .. '*')`, "{a}", ErrPattern},
	{`return redis.call('keys', string.format('q:{%s}:%d*', ARGV[1], 1))`, "{a} / a", nil},
	{`for _, k in ipairs(KEYS) do redis.call('keys', k .. '*') end`, "{a} pin:", nil},
	{`for i = 1, #KEYS do redis.call('keys', KEYS[i] .. '*') end`, "{a} b", ErrPattern},
	{`local c = '0' repeat c = redis.call('scan', c, 'MATCH', KEYS[1] .. '*', 'COUNT', tonumber(ARGV[1]))[1] until c == '0'`, "{a} / 9", nil},
	{`redis.call('scan', 0, 'count', 10)`, "{a}", ErrPattern},
	{`redis.call('scan', 0, 'match', '{a}*', unpack(ARGV))`, "{a} / match *", ErrPattern},
	{`redis.call('sort', KEYS[1], 'by', ARGV[1])`, "{a} / w_*", ErrPattern},
	{`redis.call('sort', KEYS[1], 'by', ARGV[1], 'get', '#')`, "{a} / {a}w_*", nil},

	// Keys that are not declared.
	{`redis.call('set', ARGV[1], 1)`, "k / other", ErrUndeclared},
	{`redis.call('set', ARGV[1], 1)`, "k / k", nil},
	{`redis.call('rename', KEYS[1], KEYS[1] .. ':old')`, "k", ErrUndeclared},
	{`redis.call('rename', KEYS[1], KEYS[1] .. ':old')`, "{k}", nil},
	{`redis.call('del', unpack(ARGV))`, "{k} / {k}1 {j}2", ErrUndeclared},
	{`redis.call('del', unpack(KEYS))`, "a b c", nil},
	{`redis.call('del', ARGV[1] .. redis.call('lpop', KEYS[1]))`, "{k} / job:{k}:", nil},
	{`redis.call('del', ARGV[1] .. redis.call('lpop', KEYS[1]))`, "{k} / job:{j}:", ErrUndeclared},
	{`if ARGV[1] ~= '-' then redis.call('del', ARGV[1]) end`, "k / -", nil},
	{`if ARGV[1] == '-' then return end redis.call('del', ARGV[1])`, "k / -", nil},
	{`redis.call('select', ARGV[1]) redis.call('incr', KEYS[1])`, "k / 0", nil},
	{`redis.call('select', ARGV[1]) redis.call('incr', KEYS[1])`, "k / 1", ErrDatabase},
}

func TestScripts(t *testing.T) {
	server := redistest.Start(t).Client
	for _, c := range scripts {
		if err := server.ScriptLoad(t.Context(), c.source).Err(); err != nil {
			t.Errorf("%s: %v", c.source, err)
		}
		if got := check(OfScript(c.source), c.input); !errors.Is(got, c.want) {
			t.Errorf("%s\nwith %q: got %v, want %v", c.source, c.input, got, c.want)
		}
	}
}

func TestEachFunctionOfALibraryIsJudgedAlone(t *testing.T) {
	reaches := OfLibrary(`#!lua name=lib
		local M = {}
		function M.size() return redis.call('dbsize') end
		function M:twice(n) return 2 * n end
		local function list(prefix) return redis.call('keys', prefix .. '*') end
		local function register(name, f) redis.register_function(name, f) end
		redis.register_function('size', M.size)
		redis.register_function('pure', function(_, args) return M:twice(args[1]) end)
		redis.register_function('own', function(keys) return list(keys[1]) end)
		redis.register_function{callback = function() return list('') end, function_name = 'all'}
		register('wrapped', function(k, a) return redis.call('set', a[1], 1) end)`,
		[]string{"size", "pure", "own", "all", "wrapped"})
	for i, c := range []struct {
		input string
		want  error
	}{{"k", ErrWholePool}, {"/ 2", nil}, {"{a}", nil}, {"{a}", ErrPattern}, {"k / other", ErrUndeclared}} {
		if got := check(reaches[i], c.input); !errors.Is(got, c.want) {
			t.Errorf("function %d: got %v, want %v", i, got, c.want)
		}
	}
}

func TestSourceBeyondTheLimitsIsStillJudged(t *testing.T) {
	for _, source := range []string{
		"local a = " + strings.Repeat("(", 100_000) + " redis.call('dbsize')",
		"local a = 1" + strings.Repeat("+1", 100_000) + " redis.call('dbsize')",
		strings.Repeat(" ", 2<<20) + "redis.call('dbsize')",
		strings.Repeat("redis.call(ARGV[1]) ", 2*maxChecks) + "redis.call(ARGV[2] or 'dbsize')",
	} {
		if got := check(OfScript(source), "k / ping"); !errors.Is(got, ErrWholePool) {
			t.Errorf("%.40q: got %v", source, got)
		}
	}
}

func TestACheckAllocatesNothing(t *testing.T) {
	r := OfScript(`redis.call(ARGV[1], KEYS[1], 1) redis.call('incr', KEYS[1] .. ':n') return redis.call('keys', KEYS[1] .. '*')`)
	keys, args := [][]byte{[]byte("{a}")}, [][]byte{[]byte("LPUSH")}
	var c Checker
	var err error
	if n := testing.AllocsPerRun(100, func() { err = c.Check(r, naming, 0, keys, args) }); n > 0 || err != nil {
		t.Errorf("%v allocations, and %v", n, err)
	}
}

func FuzzAPlainFlushIsNeverMissed(f *testing.F) {
	for _, c := range scripts {
		f.Add(c.source, c.input)
	}
	f.Fuzz(func(t *testing.T, source, input string) {
		if check(OfScript("redis.call('flushall');"+source), input) == nil {
			t.Error("it was let through")
		}
	})
}
