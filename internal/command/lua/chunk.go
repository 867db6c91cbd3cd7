// Package lua owns the static analysis of a Redis script or function library: which commands it may
// call, and with what arguments. It never runs the code, and knows nothing of what the commands do.
//
// It ignores the order of statements: a variable may hold anything that is ever
// assigned to it. So it may report a call that never happens.
//
// gopher-lua parses the source, a walker reduces its tree to assignments, and a
// tracer evaluates those.
package lua

import (
	"strings"

	"github.com/yuin/gopher-lua/parse"
)

// Limits on the work for one script or function. Past any of them its Trace is opaque.
const (
	maxSource    = 1 << 20 // bytes
	maxDepth     = 1000    // of nested expressions and blocks
	maxOperators = 50_000  // of .. ^ - # and not, each of which the parser may keep on its stack
	maxSteps     = 2_000_000
)

// maxVarargs is how many values are followed of a list of unknown length, such as unpack(ARGV).
const maxVarargs = 10

// Chunk is parsed source.
type Chunk struct {
	source    string
	main      *body // nil if the source could not be parsed
	variables int
}

// variable numbers a local variable or a parameter.
type variable int

// body is a function, or the top level of a chunk.
type body struct {
	params  []variable // ending with spread more, if it takes "..."
	result  variable   // its first return value
	several bool       // it may return more
	steps   []step
}

// step assigns an expression to a variable, or with discard only evaluates it.
type step struct {
	target variable
	value  *expr
}

const discard variable = 0

type op uint8

const (
	opNil      op = iota // nil or a boolean
	opUnknown            // computed from args, in a way that is not followed
	opLiteral            // text
	opGlobal             // named text
	opLocal              // variable
	opVarargs            // "...", whose values start at variable
	opFunction           // body
	opTable              // args are its opStore
	opIndex              // args[0][args[1]]
	opStore              // args[0][args[1]] = args[2]
	opCall               // args[0](args[1:]...)
	opConcat             // args[0] .. args[1]
	opAnd
	opOr
	opExtend  // args[0], followed by unknown text
	opNth     // value number n, from 0, of args[0]
	opElement // a value that a for loop takes from the iterator args[0]
)

type expr struct {
	op       op
	text     string
	variable variable
	n        int
	body     *body
	args     []*expr
	certain  bool // of a call: no condition, loop or return comes between it and the start of its body
}

func newExpr(op op, args ...*expr) *expr { return &expr{op: op, args: args} }
func literal(text string) *expr          { return &expr{op: opLiteral, text: text} }

// expand returns a list in which a final call or "..." stands for its first n values.
func expand(list []*expr, n int) []*expr {
	if len(list) == 0 {
		return nil
	}
	last := list[len(list)-1]
	if last.op != opCall && last.op != opVarargs {
		return list
	}
	for i := 1; i < n; i++ {
		list = append(list, &expr{op: opNth, n: i, args: []*expr{last}})
	}
	return list
}

// Parse reads Lua 5.1, after any "#!" line. It does not check all of the syntax; the server does.
func Parse(source string) *Chunk {
	if strings.HasPrefix(source, "#!") {
		_, source, _ = strings.Cut(source, "\n")
	}
	chunk := &Chunk{source: source}
	if len(source) > maxSource {
		return chunk
	}
	normalized, ok := normalize(source)
	if !ok {
		return chunk
	}
	tree, err := parse.Parse(strings.NewReader(normalized), "")
	if err != nil {
		return chunk
	}
	w := walker{scope: map[string][]variable{}, frame: frame{body: &body{}, certain: true}}
	w.block(tree)
	if !w.tooDeep {
		chunk.main = w.body
		chunk.variables = int(w.lastVariable) + 1
	}
	return chunk
}

// HasString reports whether any string literal in the source matches.
func (c *Chunk) HasString(match func(string) bool) bool {
	for t := range tokens(c.source) {
		if t.Type == parse.TString && match(t.Str) {
			return true
		}
	}
	return false
}
