// Package reach owns the decision whether a call of a script or a function stays within the units of its
// declared keys, and so can be run on their node. It asks neither a node nor the directory.
package reach

import (
	"errors"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/command/lua"
)

// Why a call is refused.
var (
	ErrNoKeys     = errors.New("this script may use keys and declares none, so it would see one node's only; pass them in KEYS")
	ErrWholePool  = errors.New("this script calls a command on the whole database, and would run it on one node only; send that command by itself")
	ErrPattern    = errors.New("this script looks for keys by a pattern, and would find one node's only; start the pattern with the hash tag or pin prefix of one of its KEYS, or SCAN from the client")
	ErrUndeclared = errors.New("this script uses a key that it does not declare, and that may be on another node; pass it in KEYS, or give it the hash tag of one of them")
	ErrDatabase   = errors.New("this script uses another database, and a pool has only one; take out its SELECT or MOVE")
)

// maxChecks is how many calls, and how many keys, are checked on each run. Further calls count as opaque.
const maxChecks = 64

// Reach is what is left to check of a script once its input is known. It is never changed, so it can be shared.
type Reach struct {
	alwaysErr  error      // refuses every run
	usesKeys   bool       // so it must declare some
	opaque     bool       // it calls commands whose names cannot be told
	literalErr error      // refuses a run that makes such a call, because a string in the source names a command that is refused
	calls      []lua.Call // whose verdict depends on the input
	keys       []lua.Text // that every run uses, other than those of KEYS
}

// OfScript reads the source of an EVAL.
func OfScript(source string) *Reach {
	chunk := lua.Parse(source)
	return of(chunk, chunk.Trace(""))
}

// OfLibrary reads a library, and returns the reach of each of the named functions.
func OfLibrary(code string, functions []string) []*Reach {
	chunk := lua.Parse(code)
	reaches := make([]*Reach, len(functions))
	for i, name := range functions {
		reaches[i] = of(chunk, chunk.Trace(name))
	}
	return reaches
}

func of(chunk *lua.Chunk, trace lua.Trace) *Reach {
	r := &Reach{opaque: trace.Opaque}
	for _, call := range trace.Calls {
		if !r.checkStatically(call) {
			r.calls = append(r.calls, call)
		}
	}
	if len(r.calls) > maxChecks {
		r.calls = slices.Clone(r.calls[:maxChecks])
		r.opaque = true
	}
	r.keys = slices.Clone(r.keys[:min(len(r.keys), maxChecks)])
	if r.opaque || len(r.calls) > 0 {
		chunk.HasString(func(text string) bool {
			r.literalErr = checkPossibleName([]byte(text))
			return r.literalErr != nil
		})
	}
	return r
}

// checkStatically notes what a call does whatever the input, and reports whether nothing is left to check on each run.
func (r *Reach) checkStatically(call lua.Call) bool {
	settled := true
	for _, text := range call.Args[0] {
		name, known := text.Literal()
		if !known {
			settled = false
			continue
		}
		switch classOf([]byte(name)) {
		case keyless:
		case wholePool:
			r.alwaysErr = ErrWholePool
		case keyed:
			r.usesKeys = true
			r.keys = append(r.keys, undeclaredKeys([]byte(name), call)...)
		default:
			settled = false
		}
	}
	return settled
}

// class is how far a command reaches from inside a script.
type class uint8

const (
	keyed class = iota
	keyless
	wholePool
	listing  // KEYS
	scanning // SCAN
	sorting  // SORT, which may read keys by pattern
	selecting
	moving
)

var classes = map[string]class{
	"flushall": wholePool, "flushdb": wholePool, "dbsize": wholePool, "randomkey": wholePool, "swapdb": wholePool,
	"keys": listing, "scan": scanning, "sort": sorting, "sort_ro": sorting, "select": selecting, "move": moving,
	"time": keyless,
}

// maxName is longer than the name of any command that is not merely keyed.
const maxName = 32

func classOf(name []byte) class {
	if len(name) > maxName {
		return keyed
	}
	var buf [maxName]byte
	lower := buf[:len(name)]
	for i, c := range name {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		lower[i] = c
	}
	if c, ok := classes[string(lower)]; ok {
		return c
	}
	if command.SearchesDatabase(string(lower)) {
		return wholePool
	}
	if spec := command.Lookup([][]byte{lower}); spec != nil && (spec.Kind == command.Publish || spec.Kind == command.Local) {
		return keyless
	}
	return keyed
}

// checkPossibleName returns the refusal, if any, of a call that may have this word as its command and unknown arguments.
func checkPossibleName(word []byte) error {
	switch classOf(word) {
	case wholePool:
		return ErrWholePool
	case listing, scanning:
		return ErrPattern
	}
	return nil
}

// undeclaredKeys returns the keys, other than elements of KEYS, that a call is sure to use.
// A call under a condition gives none: libraries pass a dummy for a key that a run will not use.
func undeclaredKeys(name []byte, call lua.Call) (keys []lua.Text) {
	if !call.Certain || len(call.Args[0]) != 1 {
		return nil
	}
	// The table finds keys by position, so an argument that is not a literal is stood in for by a byte.
	args := [][]byte{name}
	for _, texts := range call.Args[1:] {
		if len(texts) == 0 {
			break
		}
		word, known := texts[0].Literal()
		if !known || word == "" || len(texts) > 1 {
			word = "?"
		}
		args = append(args, []byte(word))
	}
	spec := command.Lookup(args)
	if spec == nil {
		return nil
	}
	if spec.Arity > 0 { // unpack gives an unknown number of arguments
		args = args[:min(len(args), spec.Arity)]
	}
	if !spec.ArityOK(len(args)) || spec.Timeout(args) > 0 {
		return nil
	}
	for _, key := range spec.AppendKeys(nil, args) {
		texts := call.Args[slices.IndexFunc(args, func(arg []byte) bool { return &arg[0] == &key[0] })]
		if len(texts) == 1 && !texts[0].IsKey() {
			keys = append(keys, texts[0])
		}
	}
	return keys
}
