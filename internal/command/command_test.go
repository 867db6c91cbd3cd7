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
		{"BLPOP q 0", "blpop", Unsupported},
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

func TestRefusal(t *testing.T) {
	for line, want := range map[string]string{
		"XREAD COUNT 1 block 0 STREAMS k $":        "BLOCK",
		"XREADGROUP GROUP g c BLOCK 5 STREAMS k >": "BLOCK",
		"XREADGROUP GROUP block 5 STREAMS k >":     "",
		"XREAD STREAMS block 0":                    "",
		"SORT k BY w_*":                            "pattern",
		"SORT_RO k GET # GET o_*->f GET #":         "pattern",
		"SORT k BY nosort GET # STORE a*":          "",
		"COPY a b REPLACE DB 1":                    "DB",
		"COPY db db REPLACE":                       "",
		"EVAL s 0":                                 "one key",
		"FCALL_RO f 0 arg":                         "one key",
		"EVAL s 1 k":                               "",
		"EVAL s":                                   "",
	} {
		args := request(line)
		if got := Lookup(args).Refusal(args); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("Refusal(%q) = %q, want %q", line, got, want)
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
			s.Refusal(args)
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
			s.Refusal(args)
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
