package lua

import (
	"slices"
	"strconv"
	"strings"
)

// result is what a call returns.
type result struct {
	first    values
	single   bool   // there is no second value
	unpacked values // the tables whose elements it returns,
	from     int    // starting with this one
	iterated values // the tables that it returns an iterator of
}

// call evaluates a call once in a pass, however many of its values are used.
func (t *tracer) call(e *expr) result {
	r, done := t.results[e]
	if !done {
		all := t.evalAll(e.args)
		r = t.apply(e, all[0], all[1:])
		t.results[e] = r
	}
	return r
}

func (t *tracer) apply(e *expr, callees values, args []values) (r result) {
	if len(callees) == 1 {
		return t.applyOne(e, callees[0], args, e.certain)
	}
	for _, callee := range callees {
		r.first = r.first.with(t.applyOne(e, callee, args, false).first...)
	}
	return r
}

func (t *tracer) applyOne(e *expr, callee value, args []values, certain bool) result {
	t.steps += len(args)
	if callee.body != nil {
		t.enter(callee.body, args)
		return result{first: t.variables[callee.body.result], single: !callee.body.several}
	}
	if len(args) == 0 {
		args = []values{nil}
	}
	switch callee.builtin {
	case "redis.call":
		t.sites = append(t.sites, site{args, t.current, certain})
		return result{first: values{unknown}, single: true}
	case "redis.register_function":
		t.register(e, args)
	case "pcall":
		if t.steps < maxSteps {
			t.store(nil, nil, t.apply(e, args[0], args[1:]).first)
		}
	case "unpack":
		return t.unpack(args)
	case "pairs", "ipairs":
		t.escape(slices.DeleteFunc(slices.Clone(args[0]), func(v value) bool { return v.builtin == "" }))
		return result{first: values{unknown}, iterated: args[0]}
	case "tostring":
		return result{first: args[0], single: true}
	case "tonumber":
		return result{first: values{unknown}, single: true}
	case "setmetatable": // after which an operator may call any stored function
		t.escape(t.stored)
	case "string.format":
		return result{first: t.format(args), single: true}
	case "loadstring", "load", "getfenv":
		t.opaque = true
	case "table.insert", "table.remove", "table.sort":
		t.modify(args[0])
		fallthrough
	default:
		for _, arg := range args {
			t.escape(arg)
		}
	}
	return result{first: values{unknown}}
}

func (t *tracer) enter(b *body, args []values) {
	t.run(b)
	for i, param := range b.params[:min(len(b.params), len(args))] {
		t.assign(param, args[i])
	}
}

// escape notes values that reach code which is not followed, and which may call them with anything.
func (t *tracer) escape(escaped values) {
	for _, v := range escaped {
		switch {
		case v.body != nil:
			t.enter(v.body, slices.Repeat([]values{{unknown}}, len(v.body.params)))
		case v.builtin == "redis.call", v.builtin == "redis", v.builtin == "_G":
			t.opaque = true
		}
	}
}

func (t *tracer) unpack(args []values) result {
	from := 1
	if len(args) > 1 && len(args[1]) > 0 {
		text, known := args[1].literal()
		n, err := strconv.Atoi(text)
		if !known || err != nil || len(args) > 2 {
			return result{first: t.stored.with(unknown)}
		}
		from = n
	}
	return result{first: t.index(args[0], literalValue(strconv.Itoa(from))), unpacked: args[0], from: from}
}

// format follows string.format as far as its directives are %s.
func (t *tracer) format(args []values) values {
	layout, known := args[0].literal()
	if !known {
		return values{unknown}
	}
	text := literalValue("")
	for args = args[1:]; ; args = args[1:] {
		before, after, directive := strings.Cut(layout, "%")
		text = concat(text, literalValue(before))
		if !directive {
			return text
		}
		if !strings.HasPrefix(after, "s") || len(args) == 0 {
			return concat(text, values{unknown})
		}
		text = t.combine(opConcat, []values{text, args[0]})
		layout = after[1:]
	}
}

// register starts a run at the callback, if its name may be that of the traced function.
func (t *tracer) register(e *expr, args []values) {
	names, callbacks := values{unknown}, t.fields["callback"]
	if len(args) > 1 {
		names, callbacks = args[0], args[1]
	} else if last := e.args[len(e.args)-1]; last.op == opTable {
		for _, field := range last.args {
			switch field.args[1].text {
			case "function_name":
				names = t.eval(field.args[2])
			case "callback":
				callbacks = t.eval(field.args[2])
			}
		}
	}
	if !slices.ContainsFunc(names, t.mayNameFunction) {
		return
	}
	for _, callback := range callbacks {
		if callback.body == nil {
			continue
		}
		t.enter(callback.body, []values{{{list: keysList}}, {{list: argsList}}})
		if !slices.Contains(t.entries, callback.body) {
			t.entries = append(t.entries, callback.body)
		}
	}
}

func (t *tracer) mayNameFunction(v value) bool {
	name, known := v.text.Literal()
	return !known || strings.EqualFold(name, t.function)
}
