package lua

import (
	"slices"
	"strconv"
	"strings"
)

// Trace is what a script or a function may ask of the server.
type Trace struct {
	Calls []Call
	// Opaque says that it may make other calls, of which nothing is known.
	Opaque bool
}

// Call is one place where a command is called.
type Call struct {
	// Args has the texts that each argument may have, the command's name first. One that is nil has none.
	Args [][]Text
	// Certain says that the call is made on every run, unless an error ends that first.
	Certain bool
}

// tracer evaluates the bodies that may run, again and again, until no variable gains a value.
type tracer struct {
	function string  // that is traced; empty for a script
	entries  []*body // where a run may start
	running  []*body
	current  *body

	variables []values
	// Tables are not told apart, and only what is not text is followed through them.
	fields   map[string]values // by name; under "" if that is computed
	stored   values            // in any field
	modified [argsList + 1]bool

	results map[*expr]result // of this pass's calls
	sites   []site           // of this pass
	opaque  bool
	changed bool
	steps   int
}

// site is a call of a command.
type site struct {
	args    []values
	body    *body
	certain bool
}

// Trace traces one function that the chunk registers as a library, or with no name, the chunk as the source of an EVAL.
func (c *Chunk) Trace(function string) Trace {
	unreadable := Trace{Opaque: strings.Contains(c.source, "call")}
	if c.main == nil {
		return unreadable
	}
	t := tracer{function: function, variables: make([]values, c.variables), fields: map[string]values{}}
	t.run(c.main)
	if function == "" {
		t.entries = []*body{c.main}
	}
	for t.changed && t.steps < maxSteps {
		t.pass()
	}
	if t.steps >= maxSteps || len(t.entries) == 0 {
		return unreadable
	}
	trace := Trace{Opaque: t.opaque}
	for _, s := range t.sites {
		call := Call{Certain: s.certain && len(t.entries) == 1 && s.body == t.entries[0]}
		for _, arg := range s.args {
			call.Args = append(call.Args, t.truncateAtModified(arg.texts()))
		}
		trace.Calls = append(trace.Calls, call)
	}
	return trace
}

func (t *tracer) pass() {
	t.changed = false
	t.sites = nil
	t.results = map[*expr]result{}
	for i := 0; i < len(t.running); i++ { // it grows meanwhile
		t.current = t.running[i]
		for _, s := range t.current.steps {
			t.assign(s.target, t.eval(s.value))
		}
	}
}

// truncateAtModified cuts texts short where they take from a list that the code modifies.
func (t *tracer) truncateAtModified(texts []Text) []Text {
	for i, text := range texts {
		at := slices.IndexFunc(text.parts[:text.count], func(p part) bool { return p.list != noList && t.modified[p.list] })
		if at >= 0 {
			texts[i].count = uint8(at)
			texts[i].open = true
		}
	}
	return texts
}

func (t *tracer) run(b *body) {
	if !slices.Contains(t.running, b) {
		t.running = append(t.running, b)
		t.changed = true
	}
}

func (t *tracer) grow(set, more values) values {
	t.steps += len(set) * len(more)
	grown := set.with(more...)
	t.changed = t.changed || len(grown) > len(set)
	return grown
}

func (t *tracer) assign(v variable, more values) {
	if v != discard {
		t.variables[v] = t.grow(t.variables[v], more)
	}
}

func (t *tracer) eval(e *expr) values {
	t.steps++
	if t.steps >= maxSteps {
		return nil
	}
	switch e.op {
	case opNil:
		return nil
	case opLiteral:
		return literalValue(e.text)
	case opGlobal:
		return builtin(e.text)
	case opLocal, opVarargs:
		return t.variables[e.variable]
	case opFunction:
		return values{{body: e.body}}
	case opCall:
		return t.call(e).first
	case opNth:
		return t.nth(e.args[0], e.n)
	case opElement:
		return t.element(e.args[0])
	}
	return t.combine(e.op, t.evalAll(e.args))
}

func (t *tracer) evalAll(list []*expr) []values {
	all := make([]values, len(list))
	for i, e := range list {
		all[i] = t.eval(e)
	}
	return all
}

func (t *tracer) combine(op op, args []values) values {
	switch op {
	case opIndex:
		return t.index(args[0], args[1])
	case opStore:
		t.store(args[0], args[1], args[2])
	case opConcat:
		t.steps += len(args[0]) * len(args[1]) * maxParts
		return concat(args[0], args[1])
	case opExtend:
		return concat(args[0], values{unknown})
	case opAnd:
		return args[1]
	case opOr:
		return args[0].with(args[1]...)
	}
	return values{unknown}
}

func (t *tracer) index(tables, keys values) (found values) {
	for _, table := range tables {
		for _, key := range keys {
			more := t.field(table, key)
			t.steps += len(more) * (1 + len(found))
			found = found.with(more...)
		}
	}
	return found
}

func (t *tracer) field(table, key value) values {
	name, named := key.text.Literal()
	switch {
	case table.list != noList:
		if n, err := strconv.ParseInt(name, 10, 32); named && err == nil && n > 0 {
			return values{{text: textOf(part{list: table.list, index: int32(n)})}}
		}
		if table.list == keysList {
			return values{{text: textOf(part{list: keysList, index: anyKey})}}
		}
		return values{unknown}
	case table.builtin == "_G" && named:
		return builtin(name)
	case table.builtin == "_G":
		return builtin("redis").with(unknown)
	case table.builtin != "" && named:
		return builtin(table.builtin + "." + name)
	case table.builtin == "redis":
		return builtin("redis.call").with(unknown)
	case named:
		return t.fields[name].with(t.fields[""]...).with(unknown)
	}
	return t.stored.with(unknown)
}

func (t *tracer) store(tables, keys, stored values) {
	t.modify(tables)
	name, named := keys.literal()
	if !named {
		name = ""
	}
	stored = slices.DeleteFunc(slices.Clone(stored), value.isText)
	if len(stored) > 0 {
		t.fields[name] = t.grow(t.fields[name], stored)
		t.stored = t.grow(t.stored, stored)
	}
}

func (t *tracer) modify(tables values) {
	// A table that is only possibly a list, having been read from another table, counts too.
	for _, table := range tables {
		t.modified[table.list] = true
	}
}

// nth is a later value of a call or of "...".
func (t *tracer) nth(of *expr, n int) values {
	if of.op == opVarargs && n < maxVarargs {
		return t.variables[of.variable+variable(n)]
	}
	if of.op == opCall {
		r := t.call(of)
		if r.unpacked != nil {
			return t.index(r.unpacked, literalValue(strconv.Itoa(r.from+n)))
		}
		if r.single {
			return nil
		}
	}
	return t.stored.with(unknown)
}

func (t *tracer) element(iterator *expr) values {
	if iterator.op == opCall {
		if tables := t.call(iterator).iterated; tables != nil {
			return t.index(tables, values{unknown})
		}
	}
	return t.stored.with(unknown)
}
