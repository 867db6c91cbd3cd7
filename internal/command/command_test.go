package command

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

func request(line string) [][]byte { return bytes.Fields([]byte(line)) }

func keysOf(args [][]byte) []string {
	var keys []string
	for _, key := range Lookup(args).AppendKeys(nil, args) {
		keys = append(keys, string(key))
	}
	return keys
}

func TestLookup(t *testing.T) {
	for _, c := range []struct {
		line, name string
		kind       Kind
	}{
		{"gEt k", "get", Keyed},
		{"MGET a b", "mget", SplitGet},
		{"MSET a 1", "mset", SplitSet},
		{"TOUCH a", "touch", SplitCount},
		{"CLIENT KILL x", "client", Local},
		{"COMMAND DOCS", "command", AnyNode},
		{"BLPOP q 0", "blpop", Keyed},
		{"Object Encoding k", "object|encoding", Keyed},
		{"XGROUP CREATE\x00x k g $", "xgroup|create", Keyed},
		{"OBJECT", "object", AnyNode},
		{"XINFO NOSUCH k", "xinfo", AnyNode},
		{"MEMORY HELP", "memory|help", AnyNode},
		{"MEMORY PURGE", "memory|purge", Unsupported},
	} {
		if s := Lookup(request(c.line)); s == nil || s.Name != c.name || s.Kind != c.kind {
			t.Errorf("Lookup(%q) = %+v, want %s of kind %d", c.line, s, c.name, c.kind)
		}
	}
	for _, line := range []string{"", "ge", "gett", "object|encoding k", "sort\x7fro k", "ſet k v", strings.Repeat("x", 100)} {
		if s := Lookup(request(line)); s != nil {
			t.Errorf("Lookup(%q) = %s, want nil", line, s.Name)
		}
	}
}

// These are the forms that COMMAND GETKEYS gets wrong or does not answer.
func TestKeysOfOddRequests(t *testing.T) {
	for line, want := range map[string]string{
		"SORT k STORE store":                     "k store",
		"SORT k STORE store ALPHA":               "k store",
		"SORT k STORE\x00junk d":                 "k d",
		"GEORADIUSBYMEMBER k store 1 m":          "k",
		"XREADGROUP GROUP streams c STREAMS k >": "k",
		"XREAD STREAMS streams block 0 0":        "streams block",
		"XREAD COUNT 1 k 0":                      "",
		"XREAD STREAMS a b 0":                    "",
		"MSET a 1 b":                             "",
		"EVAL s 01 k":                            "",
		"EVAL s +1 k":                            "",
		"EVAL s -1 k":                            "",
		"EVAL s 2 k":                             "",
		"EVAL s 18446744073709551617 k":          "",
		"ZUNIONSTORE d 0 k":                      "",
		"GET":                                    "",
	} {
		if got := keysOf(request(line)); !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("keys of %q = %q, want %q", line, got, want)
		}
	}
}

func TestForms(t *testing.T) {
	for line, want := range map[string]int{
		"XREAD COUNT 1 block 0 STREAMS k $":        4,
		"XREADGROUP GROUP g c BLOCK 5 STREAMS k >": 5,
		"XREADGROUP GROUP block 5 STREAMS k >":     0,
		"XREAD STREAMS block 0":                    0,
		"BLPOP a b 1":                              3,
		"BLMPOP 1 1 a LEFT":                        1,
	} {
		if args := request(line); Lookup(args).Timeout(args) != want {
			t.Errorf("the timeout of %q is not at %d", line, want)
		}
	}
	for line, want := range map[string]string{
		"SORT k BY w_*x":                   "w_",
		"SORT_RO k GET # GET o_*->f GET #": "o_",
		"SORT k BY nosort GET # STORE a*":  "",
	} {
		if got := bytes.Join(SortPrefixes(request(line)), nil); string(got) != want {
			t.Errorf("%q reads keys under %q, want %q", line, got, want)
		}
	}
	for line, want := range map[string]string{
		"COPY a b REPLACE DB 1":      "",
		"COPY a b DB 0 REPLACE DB 0": "COPY a b REPLACE",
		"COPY db 0 REPLACE":          "COPY db 0 REPLACE",
	} {
		if got, ok := WithoutDB(request(line)); ok != (want != "") || ok && string(bytes.Join(got, []byte(" "))) != want {
			t.Errorf("%q became %q, %v", line, got, ok)
		}
	}
}

func TestNoAllocation(t *testing.T) {
	dst := make([][]byte, 0, 16)
	for _, line := range slices.Concat(movableSamples, []string{"GET k", "MSET a 1 b 2", "OBJECT FREQ k"}) {
		args := request(line)
		if n := testing.AllocsPerRun(10, func() {
			s := Lookup(args)
			s.AppendKeys(dst, args)
			s.Timeout(args)
		}); n > 0 {
			t.Errorf("%q allocates %v times", line, n)
		}
	}
}

func FuzzKeysAreArguments(f *testing.F) {
	for _, line := range slices.Concat(movableSamples, writeSamples) {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		for args := bytes.Split([]byte(line), []byte(" ")); len(args) > 0; args = args[:len(args)-1] {
			s := Lookup(args)
			if s == nil {
				return
			}
			if s.ArityOK(len(args)) && s.Timeout(args) >= len(args) {
				t.Fatalf("the timeout is not among %q", args)
			}
			for _, key := range s.AppendKeys(nil, args) {
				if !slices.ContainsFunc(args[1:], func(arg []byte) bool { return bytes.Equal(arg, key) }) {
					t.Fatalf("key %q is not among %q", key, args)
				}
			}
		}
	})
}

func BenchmarkGet(b *testing.B) {
	args, keys := request("GET key"), make([][]byte, 0, 1)
	b.Run("Lookup", func(b *testing.B) {
		for b.Loop() {
			Lookup(args)
		}
	})
	b.Run("Lookup+AppendKeys", func(b *testing.B) {
		for b.Loop() {
			Lookup(args).AppendKeys(keys, args)
		}
	})
}
