package proxy_test

import (
	"encoding/binary"
	"errors"
	"hash/crc64"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const planted = node.SealPrefix + "planted"

// sealedTwins gives a pool whose nodes have a seal, and checks at the end that no command touched it.
func sealedTwins(t *testing.T, ring bool) (*proxytest.Rig, twins) {
	rig := proxytest.Alike(t, 2)
	if ring {
		rig.Config.Distribution = "ketama"
		rig.Config.Hash = "fnv1a_64"
	}
	c := twins{t, rig.Start().Dial(), proxytest.Dial(t, redistest.StartLike(t, rig.Directory).Addr)}
	for _, n := range rig.Nodes {
		direct := proxytest.Dial(t, n.Addr)
		// A counter in the library's state shows if it was ever loaded again.
		code := "#!lua name=" + planted + "\nlocal n = 0 redis.register_function('" + planted + "', function() n = n + 1 return n end)"
		expect(t, direct.Do("FUNCTION", "LOAD", code), "$")
		direct.Want("FCALL "+planted+" 0", ":1")
		t.Cleanup(func() { direct.Want("FCALL "+planted+" 0", ":2") })
	}
	return rig, c
}

func bulkText(reply string) string {
	v, _ := resp.Decode([]byte(reply))
	return string(v.Text)
}

// sameLibraries compares the lists, whose order is a hash table's.
func (c twins) sameLibraries() {
	c.t.Helper()
	var shapes []string
	for _, conn := range []*proxytest.Conn{c.oracle, c.proxy, c.proxy} { // the nodes take turns
		list, _ := resp.Decode([]byte(conn.Do("FUNCTION", "LIST", "WITHCODE")))
		shapes = append(shapes, shape(list, true))
	}
	if len(slices.Compact(shapes)) != 1 {
		c.t.Errorf("Redis and the proxy list %q", shapes)
	}
}

func TestClientsDoNotSeeTheSeal(t *testing.T) {
	t.Parallel()
	for _, kind := range []struct {
		protocol string
		ring     bool
	}{{"2", false}, {"3", true}} {
		_, c := sealedTwins(t, kind.ring)
		c.hello(kind.protocol)
		look := []string{
			"FUNCTION LIST", "FUNCTION LIST WITHCODE", "FUNCTION LIST LIBRARYNAME idea*", "FUNCTION LIST x", "FUNCTION STATS", "FUNCTION DUMP",
			"FCALL " + planted + " 0", "FCALL_RO " + strings.ToUpper(planted) + " 1 k",
		}
		inTransaction := slices.Concat([]string{"MULTI", "SET k v"}, look, []string{"EXEC"})
		c.run(look...)
		c.run(inTransaction...)
		c.same("FUNCTION", "LOAD", library("mine", "f", strings.Repeat("local a = 1 ", 100)+"return 1"))
		c.run(look...)
		c.run(inTransaction...)
		c.run("FUNCTION DELETE "+planted, "FUNCTION FLUSH x", "FUNCTION FLUSH SYNC x", "FCALL f 0", "FUNCTION FLUSH ASYNC", "FCALL f 0")
		c.run(look...)
	}
}

func TestClientsCannotLoadASeal(t *testing.T) {
	t.Parallel()
	rig, c := sealedTwins(t, false)
	c.same("FUNCTION", "LOAD", library("mine", "f", "return 1"))
	const reserved = "-ERR names of libraries and functions that start with " + node.SealPrefix
	for _, code := range []string{
		library(planted, "g", "return 1"),
		library(`"\x69`+planted[1:]+`"`, "g", "return 1"),
		strings.Replace(library(planted, "g", "return 1"), "name=", " NAME=", 1),
		library("mine", "'..'"+node.SealPrefix+"'..'next", "return 1"),
	} {
		expect(t, c.proxy.Do("FUNCTION", "LOAD", "REPLACE", code), reserved)
	}
	withSeal := rig.Nodes[0].Client.FunctionDump(t.Context()).Val()
	for _, policy := range []string{"APPEND", "REPLACE", "FLUSH"} {
		expect(t, c.proxy.Do("FUNCTION", "RESTORE", withSeal, policy), reserved)
	}
	c.sameLibraries()
}

// payloadOf makes a well-formed payload of libraries under 16 KiB, whatever their code.
func payloadOf(libraries ...string) string {
	var payload []byte
	for _, code := range libraries {
		payload = binary.BigEndian.AppendUint16(append(payload, 245), 0x4000|uint16(len(code)))
		payload = append(payload, code...)
	}
	payload = append(payload, 10, 0)
	sum := ^crc64.Update(^uint64(0), crc64.MakeTable(0x95ac9329ac4bc9b5), payload)
	return string(binary.LittleEndian.AppendUint64(payload, sum))
}

func TestRestoreSparesTheSealAndLosesNothingToABadPayload(t *testing.T) {
	t.Parallel()
	rig, c := sealedTwins(t, false)
	source := redistest.StartLike(t, rig.Directory).Client
	dump := func(libraries ...string) string {
		source.FunctionFlush(t.Context())
		for _, code := range libraries {
			redistest.Must(t, source.FunctionLoad(t.Context(), code).Err())
		}
		return source.FunctionDump(t.Context()).Val()
	}
	first := dump(library("a", "f", "return 1"), library("b", "g", "return 2"+strings.Repeat(" ", 20_000)))
	renamed := dump(library("c", "f", "return 3"))
	for _, args := range [][]string{
		{renamed}, {renamed}, {first, "FLUSH"}, {first, "REPLACE"}, {renamed, "REPLACE"}, {first, "x"}, {first, "FLUSH", "x"},
		{"", "FLUSH"}, {first[:len(first)-1], "FLUSH"}, {"x" + first[1:], "FLUSH"},
		{renamed, "FLUSH"}, {first, "flush\x00x"}, {dump(), "FLUSH"}, {first},
	} {
		c.same(append([]string{"FUNCTION", "RESTORE"}, args...)...)
		c.sameLibraries()
	}
	// These have the right checksum: code that does not compile, a function twice, and a reserved name.
	for _, payload := range []string{
		payloadOf(library("x", "h", "return 1"), library("y", "i", "return (")),
		payloadOf(library("x", "h", "return 1"), library("y", "h", "return 2")),
		payloadOf(library("x", node.SealPrefix+"next", "return 1")),
	} {
		expect(t, c.proxy.Do("FUNCTION", "RESTORE", payload, "FLUSH"), "-ERR")
		c.sameLibraries()
	}
	expect(t, c.oracle.Do("FUNCTION", "RESTORE", bulkText(c.proxy.Do("FUNCTION", "DUMP")), "FLUSH"), "+OK")
	c.sameLibraries()
}

func TestAPayloadThatSomeNodeCannotReadChangesNone(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	p, ctx := rig.Start(), t.Context()
	for _, like := range rig.Nodes {
		source := redistest.StartLike(t, like).Client
		redistest.Must(t, source.FunctionLoad(ctx, "#!lua name=mine\nredis.register_function('f', function() end)").Err())
		err := p.Client.FunctionRestore(ctx, source.FunctionDump(ctx).Val()).Err()
		for _, n := range rig.Nodes {
			if has := errors.Is(n.Client.FCall(ctx, "f", nil).Err(), redis.Nil); has != (err == nil) {
				t.Errorf("the restore gave %v, and %s has the function: %v", err, n.Addr, has)
			}
		}
		redistest.Must(t, p.Client.FunctionFlush(ctx).Err())
	}
}
