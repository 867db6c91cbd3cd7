package command

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// server is the real Redis that the table is checked against.
type server struct {
	t      *testing.T
	client *redis.Client
}

func newServer(t *testing.T) server {
	t.Parallel()
	return server{t, redistest.Start(t).Client}
}

func words(line string) (args []any) {
	for word := range strings.FieldsSeq(line) {
		args = append(args, word)
	}
	return args
}

func (s server) do(line string) *redis.Cmd { return s.client.Do(s.t.Context(), words(line)...) }

// described is one entry of the reply to COMMAND.
type described struct {
	arity int
	flags []any
}

// commands returns what the server says of its commands and subcommands, by name.
func (s server) commands() map[string]described {
	found := make(map[string]described)
	var add func(entries []any)
	add = func(entries []any) {
		for _, entry := range entries {
			fields := entry.([]any)
			found[fields[0].(string)] = described{int(fields[1].(int64)), fields[2].([]any)}
			add(fields[9].([]any))
		}
	}
	entries, err := s.do("COMMAND").Slice()
	if err != nil {
		s.t.Fatal(err)
	}
	add(entries)
	return found
}

func (d described) has(flag string) bool { return slices.Contains(d.flags, any(flag)) }

func specNamed(name string) *Spec { return Lookup(request(strings.ReplaceAll(name, "|", " "))) }

func sampled(samples []string, s *Spec) bool {
	return slices.ContainsFunc(samples, func(line string) bool { return Lookup(request(line)) == s })
}

func TestTableMatchesTheServer(t *testing.T) {
	srv := newServer(t)
	commands := srv.commands()
	// A newer server has more commands, and more optional arguments.
	exact := strings.Contains(srv.do("INFO server").String(), "redis_version:7.0.")

	for _, row := range table {
		s := specNamed(row.name)
		d, ok := commands[row.name]
		switch {
		case !ok || s == nil || s.Name != row.name:
			t.Errorf("%s: known to the server: %v; Lookup gives %+v", row.name, ok, s)
		case s.Arity != d.arity && exact:
			t.Errorf("%s: arity %d, the server's is %d", s.Name, s.Arity, d.arity)
		case s.Write != d.has("write"):
			t.Errorf("%s: Write is %v, the server's flags are %v", s.Name, s.Write, d.flags)
		case s.Kind != Unsupported && d.has("admin"), d.has("pubsub") && s.Kind != Subscribe && s.Kind != Publish,
			s.Kind != WholePool && d.has("blocking") != (s.timeout != nil):
			t.Errorf("%s is of kind %d, but its flags are %v", s.Name, s.Kind, d.flags)
		}
	}
	for name := range commands {
		if s := specNamed(name); exact && (s == nil || s.subcommands != nil && s.Name != name) {
			t.Errorf("%s is not in the table", name)
		}
	}
}

var movableSamples = []string{
	"EVAL s 2 a b c", "EVAL_RO s 1 a b", "EVALSHA s 2 a b", "EVALSHA_RO s 1 a", "FCALL f 2 a b c", "FCALL_RO f 1 a b",
	"EVAL s 10 a b c d e f g h i j k",
	"LMPOP 2 a b LEFT COUNT 2", "ZMPOP 1 a MIN", "BLMPOP 0 2 a b LEFT", "BZMPOP 0 1 a MAX",
	"SINTERCARD 2 a b LIMIT 1", "ZINTERCARD 2 a b", "ZDIFF 2 a b WITHSCORES", "ZINTER 1 a", "ZUNION 2 a b WEIGHTS 1 2",
	"ZDIFFSTORE d 2 a b", "ZINTERSTORE d 1 a AGGREGATE MAX", "ZUNIONSTORE d 2 a b WEIGHTS 1 2",
	"SORT a", "SORT a LIMIT 0 1 BY store GET store STORE d ALPHA", "SORT a STORE d STORE e", "SORT_RO a BY nosort",
	"GEORADIUS a 0 0 1 m", "GEORADIUS a 0 0 1 m COUNT 1 STORE d", "GEORADIUSBYMEMBER a m 1 m STOREDIST d ASC",
	"XREAD COUNT 1 STREAMS a b 0 0", "XREADGROUP GROUP g c NOACK STREAMS a >",
}

func TestKeysMatchTheServer(t *testing.T) {
	srv := newServer(t)
	commands := srv.commands()
	lines := slices.Clone(movableSamples)
	for _, row := range table {
		s := specNamed(row.name)
		switch {
		case s.Kind == Unsupported && s.keys == nil:
		case commands[s.Name].has("movablekeys"):
			if !sampled(movableSamples, s) {
				t.Errorf("%s needs a sample", s.Name)
			}
		default:
			args, n := strings.Split(s.Name, "|"), s.Arity
			if n < 0 {
				n = 2 - n
			}
			for len(args) < n {
				args = append(args, "arg"+strconv.Itoa(len(args)))
			}
			lines = append(lines, strings.Join(args, " "))
		}
	}
	for _, line := range lines {
		want, _ := srv.do("COMMAND GETKEYS " + line).StringSlice() // an error means no keys
		if got := keysOf(request(line)); !slices.Equal(got, want) {
			t.Errorf("keys of %q = %q, the server says %q", line, got, want)
		}
	}
}

func TestKeySpecsFindTheKeysThatTheTableDoes(t *testing.T) {
	conn, err := node.Dialer{Timeout: time.Minute}.Dial(t.Context(), newServer(t).client.Options().Addr, node.Name{})
	if err != nil {
		t.Fatal(err)
	}
	describe := func(name string) *Spec {
		info, err := conn.Do("COMMAND", "INFO", name)
		if err != nil {
			t.Fatal(err)
		}
		return Describe(info.Elems[0])
	}
	routed := 0
	for _, line := range slices.Concat(movableSamples, writeSamples) {
		args := request(line)
		if s := describe(Lookup(args).Name); s.Kind == Keyed {
			routed++
			if got := fmt.Sprintf("%s", s.AppendKeys(nil, args)); got != fmt.Sprint(keysOf(args)) {
				t.Errorf("keys of %q = %s", line, got)
			}
		}
	}
	if routed < 100 || describe("nosuch") != nil {
		t.Errorf("only %d samples were routed, or an unknown command was", routed)
	}
	for _, name := range []string{"sort", "migrate", "blpop", "shutdown", "keys", "spublish"} {
		if describe(name).Kind != Unsupported {
			t.Errorf("%s would be forwarded", name)
		}
	}
}

// reset leaves one key of each type, named after it.
func (s server) reset() {
	pipe := s.client.Pipeline()
	for _, line := range []string{
		"FLUSHALL", "SET str 1", "HSET hash f 1", "RPUSH list 1 2", "SADD set 1 2", "ZADD zset 1 m", "GEOADD geo 0 0 m",
		"PFADD hll 1", "XADD stream 1-1 f v", "XGROUP CREATE stream g 0", "XGROUP CREATE stream streams 0",
	} {
		pipe.Do(s.t.Context(), words(line)...)
	}
	if _, err := pipe.Exec(s.t.Context()); err != nil {
		s.t.Fatal(err)
	}
}

// created runs a command and returns the keys that it brought into being.
func (s server) created(args []any) ([]string, error) {
	before := s.client.Keys(s.t.Context(), "*").Val()
	err := s.client.Do(s.t.Context(), args...).Err()
	after := s.client.Keys(s.t.Context(), "*").Val()
	return slices.DeleteFunc(after, func(key string) bool { return slices.Contains(before, key) }), err
}

// writeSamples each succeed after reset.
var writeSamples = []string{
	"COPY str new", "DEL str", "UNLINK str", "EXPIRE str 99", "PEXPIRE str 99000", "EXPIREAT str 99999999999",
	"PEXPIREAT str 99999999999999", "PERSIST str", "RENAME str new", "RENAMENX str new", "SORT list STORE new",
	"APPEND str x", "DECR str", "DECRBY str 1", "INCR str", "INCRBY str 1", "INCRBYFLOAT str 1", "GETDEL str",
	"GETEX str EX 99", "GETSET str x", "MSET str x", "MSETNX str x", "SET str x", "SETEX str 99 x", "PSETEX str 99000 x",
	"SETNX str x", "SETRANGE str 0 x", "BITFIELD str SET u8 0 1", "BITOP NOT new str", "SETBIT str 0 1",
	"HDEL hash f", "HINCRBY hash f 1", "HINCRBYFLOAT hash f 1", "HMSET hash f v", "HSET hash f v", "HSETNX hash f v",
	"LINSERT list BEFORE 1 x", "LMOVE list new LEFT LEFT", "LMPOP 1 list LEFT", "LPOP list", "RPOP list", "LPUSH list x",
	"RPUSH list x", "LPUSHX list x", "RPUSHX list x", "LREM list 0 1", "LSET list 0 x", "LTRIM list 0 0", "RPOPLPUSH list new",
	"SADD set x", "SDIFFSTORE new set", "SINTERSTORE new set", "SUNIONSTORE new set", "SMOVE set new 1", "SPOP set", "SREM set 1",
	"ZADD zset 1 x", "ZDIFFSTORE new 1 zset", "ZINTERSTORE new 1 zset", "ZUNIONSTORE new 1 zset", "ZINCRBY zset 1 m",
	"ZMPOP 1 zset MIN", "ZPOPMAX zset", "ZPOPMIN zset", "ZRANGESTORE new zset 0 -1", "ZREM zset m",
	"ZREMRANGEBYLEX zset - +", "ZREMRANGEBYRANK zset 0 0", "ZREMRANGEBYSCORE zset 0 1",
	"GEOADD geo 1 1 x", "GEORADIUS geo 0 0 1 km STORE new", "GEORADIUSBYMEMBER geo m 1 km STORE new",
	"GEOSEARCHSTORE new geo FROMMEMBER m BYRADIUS 1 km", "PFADD hll x", "PFMERGE new hll",
	"XACK stream g 1-1", "XADD stream * f v", "XAUTOCLAIM stream g c 0 0", "XCLAIM stream g c 0 1-1 FORCE", "XDEL stream 1-1",
	"XGROUP CREATE stream h $ MKSTREAM", "XGROUP CREATECONSUMER stream g c", "XGROUP DELCONSUMER stream g c",
	"XGROUP DESTROY stream g", "XGROUP SETID stream g 0", "XREADGROUP GROUP g c STREAMS stream >", "XSETID stream 2-2",
	"XTRIM stream MAXLEN 0",
	"BLMOVE list new LEFT LEFT 0.01", "BLMPOP 0.01 1 list LEFT", "BLPOP list 0.01", "BRPOP list 0.01", "BRPOPLPUSH list new 0.01",
	"BZMPOP 0.01 1 zset MIN", "BZPOPMAX zset 0.01", "BZPOPMIN zset 0.01",
	"RESTORE new 0 DUMPED",
}

func TestCreatesMatchesTheServer(t *testing.T) {
	srv := newServer(t)
	for _, row := range table {
		switch s := specNamed(row.name); {
		case s.Write && s.Kind != Unsupported && s.Kind != WholePool && !sampled(writeSamples, s):
			t.Errorf("%s needs a sample", s.Name)
		case !s.Write && s.Creates != (strings.HasPrefix(s.Name, "eval") || strings.HasPrefix(s.Name, "fcall")):
			t.Errorf("%s: Creates is %v", s.Name, s.Creates)
		}
	}
	srv.reset()
	dumped := srv.client.Dump(t.Context(), "str").Val()

	for _, line := range writeSamples {
		args := words(line)
		if i := slices.Index(args, any("DUMPED")); i >= 0 {
			args[i] = dumped
		}
		srv.reset()
		made, err := srv.created(args)
		if err != nil {
			t.Errorf("%q: %v", line, err)
		}
		srv.do("FLUSHALL")
		fromNothing, _ := srv.created(args) // some insist on their key
		made = append(made, fromNothing...)
		if s := Lookup(request(line)); s.Creates != (len(made) > 0) {
			t.Errorf("%q created %q, but Creates is %v", line, made, s.Creates)
		}
	}
}

// Random options run on the server: a command that succeeds must have had its
// source found, and exactly the key it stored to.
func TestKeysFollowExecution(t *testing.T) {
	srv := newServer(t)
	random := rand.New(rand.NewPCG(1, 2))
	for _, c := range []struct {
		head, tail, source string
		pieces             []string
	}{
		{"SORT list", "", "list", []string{"STORE", "store\x00x", "STORE a", "BY", "GET", "LIMIT 0 1", "ALPHA", "b"}},
		{"GEORADIUS geo 0 0 1 km", "", "geo", []string{"STORE", "storedist", "STORE\x00 a", "COUNT 1", "ASC", "b"}},
		{"GEORADIUSBYMEMBER geo m 1 km", "", "geo", []string{"STORE", "STOREDIST a", "COUNT 1 ANY", "b"}},
		{"XREADGROUP", "streams\x00 stream 0", "stream", []string{"GROUP g streams", "GROUP streams count", "COUNT 1", "NOACK"}},
		{"ZUNIONSTORE a", "zset", "zset", []string{"1", "01", "+1", "1\x00", "0", "-1", "1.0"}},
	} {
		succeeded := 0
		for range 200 {
			line := c.head
			for range random.IntN(5) {
				line += " " + c.pieces[random.IntN(len(c.pieces))]
			}
			line += " " + c.tail
			srv.reset()
			made, err := srv.created(words(line))
			if err != nil {
				continue
			}
			succeeded++
			if got, want := keysOf(request(line)), append([]string{c.source}, made...); !sameKeys(got, want) {
				t.Errorf("keys of %q = %q, but it used %q", line, got, want)
			}
		}
		if succeeded < 5 {
			t.Errorf("%s succeeded only %d times", c.head, succeeded)
		}
	}
}

func sameKeys(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}
