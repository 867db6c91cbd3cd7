package lua

import "slices"

// parser turns statements into the steps of their bodies. After an error it sees only the end of the source.
type parser struct {
	lexer  lexer
	token  token
	failed bool
	depth  int

	scope        map[string][]variable // by name, innermost last
	declared     []string              // the names in scope, in order
	lastVariable variable

	// Of the function being read.
	body     *body
	varargs  variable
	certain  bool // what is being read is under no condition
	returned bool // a return statement has been read
}

func (p *parser) advance() token {
	t := p.token
	if !p.failed {
		p.token = p.lexer.next()
	}
	return t
}

func (p *parser) fail() {
	p.failed = true
	p.token = token{kind: tokenEnd}
}

func (p *parser) at(symbols ...string) bool {
	return p.token.kind == tokenSymbol && slices.Contains(symbols, p.token.text)
}

func (p *parser) accept(symbols ...string) bool {
	found := p.at(symbols...)
	if found {
		p.advance()
	}
	return found
}

func (p *parser) expect(symbol string) {
	if !p.accept(symbol) {
		p.fail()
	}
}

func (p *parser) name() string {
	if p.token.kind != tokenName {
		p.fail()
	}
	return p.advance().text
}

func (p *parser) names() []string {
	names := []string{p.name()}
	for p.accept(",") {
		names = append(names, p.name())
	}
	return names
}

// deepen counts one more level of nesting. The caller restores the depth.
func (p *parser) deepen() {
	p.depth++
	if p.depth > maxDepth {
		p.fail()
	}
}

func (p *parser) newVariable() variable {
	p.lastVariable++
	return p.lastVariable
}

func (p *parser) declare(name string) variable {
	v := p.newVariable()
	p.scope[name] = append(p.scope[name], v)
	p.declared = append(p.declared, name)
	return v
}

func (p *parser) reference(name string) *expr {
	if shadows := p.scope[name]; len(shadows) > 0 {
		return &expr{op: opLocal, variable: shadows[len(shadows)-1]}
	}
	return &expr{op: opGlobal, text: name}
}

// scoped forgets the names that read declares.
func (p *parser) scoped(read func()) {
	outer := len(p.declared)
	p.deepen()
	read()
	p.depth--
	for _, name := range p.declared[outer:] {
		p.scope[name] = p.scope[name][:len(p.scope[name])-1]
	}
	p.declared = p.declared[:outer]
}

// conditional reads code that may not run.
func (p *parser) conditional(read func()) {
	outer := p.certain
	p.certain = false
	p.scoped(read)
	p.certain = outer
}

func (p *parser) emit(target variable, value *expr) {
	p.body.steps = append(p.body.steps, step{target, value})
}

func (p *parser) block() {
	for p.token.kind != tokenEnd && !p.at("end", "else", "elseif", "until") {
		p.statement()
	}
}

func (p *parser) blockToEnd() {
	p.block()
	p.expect("end")
}

func (p *parser) statement() {
	switch {
	case p.accept(";", "break"):
	case p.accept("do"):
		p.scoped(p.blockToEnd)
	case p.accept("while"):
		p.emit(discard, p.expression())
		p.expect("do")
		p.conditional(p.blockToEnd)
	case p.accept("repeat"):
		p.conditional(func() {
			p.block()
			p.expect("until")
			p.emit(discard, p.expression())
		})
	case p.accept("if"):
		p.ifStatement()
	case p.accept("for"):
		p.forStatement()
	case p.accept("function"):
		p.functionStatement()
	case p.accept("local"):
		p.localStatement()
	case p.accept("return"):
		p.returnStatement()
	default:
		p.callOrAssignment()
	}
}

func (p *parser) ifStatement() {
	p.emit(discard, p.expression())
	p.expect("then")
	p.conditional(func() {
		p.scoped(p.block)
		for p.accept("elseif") {
			p.emit(discard, p.expression())
			p.expect("then")
			p.scoped(p.block)
		}
		p.accept("else")
		p.blockToEnd()
	})
}

func (p *parser) forStatement() {
	names := p.names()
	if !p.accept("=", "in") {
		p.fail()
	}
	list := p.expressions()
	p.emit(discard, newExpr(opUnknown, list...))
	p.expect("do")
	p.conditional(func() {
		p.emit(p.declare(names[0]), newExpr(opUnknown))
		for _, name := range names[1:] {
			p.emit(p.declare(name), newExpr(opElement, list[0]))
		}
		p.blockToEnd()
	})
}

func (p *parser) functionStatement() {
	target := p.reference(p.name())
	var params []string
	for p.at(".", ":") {
		if p.advance().text == ":" {
			params = []string{"self"}
		}
		target = newExpr(opIndex, target, literal(p.name()))
	}
	p.assign([]*expr{target}, []*expr{p.function(params)})
}

func (p *parser) localStatement() {
	if p.accept("function") {
		v := p.declare(p.name())
		p.emit(v, p.function(nil))
		return
	}
	names := p.names()
	var targets, values []*expr
	if p.accept("=") {
		values = p.expressions()
	}
	for _, name := range names {
		targets = append(targets, &expr{op: opLocal, variable: p.declare(name)})
	}
	p.assign(targets, values)
}

func (p *parser) returnStatement() {
	if p.token.kind != tokenEnd && !p.at("end", "else", "elseif", "until", ";") {
		values := p.expressions()
		p.emit(p.body.result, values[0])
		p.body.several = p.body.several || len(values) > 1 || values[0].op == opCall || values[0].op == opVarargs
		for _, value := range values[1:] {
			p.emit(discard, storeAnywhere(value))
		}
	}
	p.returned = true
}

// storeAnywhere puts a value where any read of a table may find it.
func storeAnywhere(value *expr) *expr {
	return newExpr(opStore, newExpr(opNil), newExpr(opUnknown), value)
}

func (p *parser) callOrAssignment() {
	targets := []*expr{p.suffixed()}
	if targets[0].op == opCall {
		p.emit(discard, targets[0])
		return
	}
	for p.accept(",") {
		targets = append(targets, p.suffixed())
	}
	p.expect("=")
	p.assign(targets, p.expressions())
}

func (p *parser) assign(targets, values []*expr) {
	for i, value := range expand(values, len(targets)-len(values)+1) {
		switch {
		case i >= len(targets):
			p.emit(discard, value)
		case targets[i].op == opIndex:
			p.emit(discard, newExpr(opStore, targets[i].args[0], targets[i].args[1], value))
		case targets[i].op != opLocal:
			p.emit(discard, storeAnywhere(value))
		case value.op == opConcat && value.args[0].variable == targets[i].variable:
			// s = s .. x would otherwise give s ever longer values.
			p.emit(discard, value)
			p.emit(targets[i].variable, newExpr(opExtend, targets[i]))
		default:
			p.emit(targets[i].variable, value)
		}
	}
}

// function reads a parameter list and a body.
func (p *parser) function(params []string) *expr {
	outer := *p
	inner := &body{result: p.newVariable()}
	p.body = inner
	p.certain = true
	p.returned = false
	p.scoped(func() {
		p.expect("(")
		for p.token.kind == tokenName {
			params = append(params, p.name())
			p.accept(",")
		}
		for _, name := range params {
			inner.params = append(inner.params, p.declare(name))
		}
		if p.accept("...") {
			p.varargs = p.lastVariable + 1
			for range spread {
				inner.params = append(inner.params, p.newVariable())
			}
		}
		p.expect(")")
		p.blockToEnd()
	})
	p.body = outer.body
	p.varargs = outer.varargs
	p.certain = outer.certain
	p.returned = outer.returned
	return &expr{op: opFunction, body: inner}
}
