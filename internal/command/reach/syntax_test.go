package reach

import (
	"errors"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// undeclared is refused only if the source around it is parsed.
const undeclared = " redis.call('get', 'other') "

func TestWhatRedisReadsIsParsed(t *testing.T) {
	server := redistest.Start(t).Client
	for _, source := range []string{
		"#!lua flags=no-writes\n" + undeclared,
		"local goto = redis.call goto('get', 'other')",
		"local function goto() end local t = {goto = goto} function t:goto() end t:goto()" + undeclared,
		"local\fa\v=\r1" + undeclared,
		"--[= it's short\n" + undeclared,
		"--[==\n" + undeclared + "--[=",
		"--[\r" + undeclared + "--",
		"--[==[ ]] ]=] \n ]==]" + undeclared,
		"local s = '\xff\x00\xc3' -- \xfe\n" + undeclared,
		"local n = {1e3, 1E-3, 1.e+3, .5, 5., 007, 0xfF, 0XA, 0x1e+1, 0x1p4, 0x1P4; }" + undeclared,
		"local n = 0x1p4 (redis.call)('get', 'other')",
		"local f = tostring; (f)(1); f'' f{} f[[]]" + undeclared,
		"for i = 1, 2 do break end for i = 2, 1, -1 do end while false do end" + undeclared,
		"if ARGV[1] then " + strings.Repeat("elseif ARGV[1] then ", 5000) + "end" + undeclared,
	} {
		if err := server.ScriptLoad(t.Context(), source).Err(); err != nil {
			t.Errorf("%.80q: %v", source, err)
		}
		if got := check(OfScript(source), "k"); !errors.Is(got, ErrUndeclared) {
			t.Errorf("%.80q: got %v", source, got)
		}
	}
}

func TestLiteralsHaveTheValueThatRedisGivesThem(t *testing.T) {
	server := redistest.Start(t).Client
	for _, literal := range []string{
		`'\a\b\f\n\r\t\v\\\"\''`, `"\0\65\0651\255"`, `'\x41\z\u{41}\q'`, "'a\\\nb\\\r\nc'", "'\xff\x00\f\v\xc3'",
		"[[\r\na\r\nb\n\rc\rd\\n\"]]", "[==[]]]=]--]==]", "'goto'", "'--[= '", "10", "010",
	} {
		want, err := server.Eval(t.Context(), "return '' .. "+literal, nil).Text()
		if err != nil {
			t.Fatalf("%q: %v", literal, err)
		}
		keys := OfScript("redis.call('get', " + literal + ")").keys
		if len(keys) != 1 {
			t.Fatalf("%q: %d keys", literal, len(keys))
		}
		if got, known := keys[0].Literal(); !known || got != want {
			t.Errorf("%q: got %q, want %q", literal, got, want)
		}
	}
}

func TestNamesMeanWhatTheyDoToRedis(t *testing.T) {
	for source, want := range map[string]error{
		`local f = redis.call local f = function(c) f(c) end f('db' .. 'size')`: ErrWholePool,
		`local f = redis.call local function f(c) f(c) end f('db' .. 'size')`:   nil,
		`local t = {goto = redis.call} t['goto']('db' .. 'size')`:               ErrWholePool,
		`local t = {} function t:goto(c) redis.call(c) end t.goto(t, 'dbsize')`: ErrWholePool,
		`local t = {['goto'] = function() redis.call('dbsize') end} t:goto()`:   ErrWholePool,
	} {
		if got := check(OfScript(source), "k"); !errors.Is(got, want) {
			t.Errorf("%s: got %v, want %v", source, got, want)
		}
	}
}

func TestSourceThatIsNotParsedIsJudgedByItsStrings(t *testing.T) {
	for _, start := range []string{"if then", "a ~ b", "\xff", "goto next", "a = 'open\n", "local goto_as_a_name"} {
		for _, c := range []struct {
			end, input string
			want       error
		}{
			{" redis.call('dbsize')", "k", ErrWholePool},
			{"\f--[= it's\nredis.call('dbsize')", "k", ErrWholePool},
			{undeclared, "k / flushdb", ErrWholePool},
			{undeclared, "", ErrNoKeys},
			{undeclared, "k", nil},
			{" return 1", "", nil},
		} {
			if got := check(OfScript(start+c.end), c.input); !errors.Is(got, c.want) {
				t.Errorf("%q with %q: got %v, want %v", start+c.end, c.input, got, c.want)
			}
		}
	}
}

func TestLongChainsAreReadOrJudgedByTheirStrings(t *testing.T) {
	for _, c := range []struct{ start, open, middle, close, end string }{
		{"a = ", "(", "1", ")", ""},
		{"a = ", "(", "", "", ""},
		{"a = ", "{", "", "}", ""},
		{"a = ", "#", "a", "", ""},
		{"a = ", "a..", "a", "", ""},
		{"a = ", "a^", "a", "", ""},
		{"a = ", "a+", "a", "", ""},
		{"a = ", "a or ", "a", "", ""},
		{"a = a", ".a", "", "", ""},
		{"a", "()", "", "", ""},
		{"a", ":a()", "", "", ""},
		{"function a", ".a", "", "", "() end"},
		{"", "do ", "", " end", ""},
		{"", "function a() ", "", " end", ""},
		{"if a then ", "elseif a then ", "", "", "end"},
		{"", "--\n", "", "", ""},
	} {
		for _, n := range []int{900, 60_000} { // on either side of the limits
			source := c.start + strings.Repeat(c.open, n) + c.middle + strings.Repeat(c.close, n) + c.end + " redis.call('dbsize')"
			if got := check(OfScript(source), "k"); !errors.Is(got, ErrWholePool) {
				t.Errorf("%d of %q: got %v", n, c.open, got)
			}
		}
	}
}
