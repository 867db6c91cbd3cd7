package lua

import "strings"

// operator is a binary operator. It takes the operand on its right from any whose left power is no greater than its right.
type operator struct {
	op          op
	left, right int
}

var operators = map[string]operator{
	"or": {opOr, 1, 1}, "and": {opAnd, 2, 2},
	"<": {opUnknown, 3, 3}, ">": {opUnknown, 3, 3}, "<=": {opUnknown, 3, 3}, ">=": {opUnknown, 3, 3},
	"==": {opUnknown, 3, 3}, "~=": {opUnknown, 3, 3},
	"..": {opConcat, 5, 4},
	"+":  {opUnknown, 6, 6}, "-": {opUnknown, 6, 6},
	"*": {opUnknown, 7, 7}, "/": {opUnknown, 7, 7}, "%": {opUnknown, 7, 7},
	"^": {opUnknown, 10, 9},
}

const unaryPower = 8

func (p *parser) expression() *expr { return p.binary(0) }

func (p *parser) expressions() []*expr {
	list := []*expr{p.expression()}
	for p.accept(",") {
		list = append(list, p.expression())
	}
	return list
}

// binary reads an expression whose operators bind more tightly than power.
func (p *parser) binary(power int) *expr {
	outer := p.depth
	p.deepen()
	left := p.operand()
	for p.token.kind == tokenSymbol && operators[p.token.text].left > power {
		o := operators[p.advance().text]
		var right *expr
		if o.op == opAnd || o.op == opOr {
			p.conditional(func() { right = p.binary(o.right) })
		} else {
			right = p.binary(o.right)
		}
		left = newExpr(o.op, left, right)
		p.deepen()
	}
	p.depth = outer
	return left
}

func (p *parser) operand() *expr {
	switch {
	case p.accept("not", "-", "#"):
		return newExpr(opUnknown, p.binary(unaryPower))
	case p.accept("nil", "true", "false"):
		return newExpr(opNil)
	case p.accept("..."):
		if p.varargs == discard { // at the top level, which is given none
			return newExpr(opNil)
		}
		return &expr{op: opVarargs, variable: p.varargs}
	case p.accept("function"):
		return p.function(nil)
	case p.at("{"):
		return p.table()
	case p.token.kind == tokenString:
		return literal(p.advance().text)
	case p.token.kind == tokenNumber:
		return number(p.advance().text)
	}
	return p.suffixed()
}

// number follows only the numbers that Lua turns into a string just as they are written.
func number(text string) *expr {
	if strings.Trim(text, "0123456789") != "" || len(text) > 9 || len(text) > 1 && text[0] == '0' {
		return newExpr(opUnknown)
	}
	return literal(text)
}

// suffixed reads a name or a parenthesis, and the indexes and calls after it.
func (p *parser) suffixed() (e *expr) {
	if p.accept("(") {
		e = p.expression()
		p.expect(")")
	} else {
		e = p.reference(p.name())
	}
	outer := p.depth
	for ; ; p.deepen() {
		switch {
		case p.accept("."):
			e = newExpr(opIndex, e, literal(p.name()))
		case p.accept("["):
			e = newExpr(opIndex, e, p.expression())
			p.expect("]")
		case p.accept(":"):
			e = p.call(newExpr(opIndex, e, literal(p.name())), e)
		case p.at("(", "{"), p.token.kind == tokenString:
			e = p.call(e)
		default:
			p.depth = outer
			return e
		}
	}
}

// call reads the arguments of a call. head is the function, and for a method its receiver.
func (p *parser) call(head ...*expr) *expr {
	var args []*expr
	switch {
	case p.at("{"):
		args = append(args, p.table())
	case p.token.kind == tokenString:
		args = append(args, literal(p.advance().text))
	default:
		p.expect("(")
		if !p.at(")") {
			args = expand(p.expressions(), spread)
		}
		p.expect(")")
	}
	return &expr{op: opCall, args: append(head, args...), certain: p.certain && !p.returned}
}

func (p *parser) table() *expr {
	table := newExpr(opTable)
	p.expect("{")
	for p.token.kind != tokenEnd && !p.at("}") {
		key := newExpr(opUnknown)
		ahead := p.lexer
		if p.accept("[") {
			key = p.expression()
			p.expect("]")
			p.expect("=")
		} else if p.token.kind == tokenName && ahead.next() == (token{tokenSymbol, "="}) {
			key = literal(p.name())
			p.expect("=")
		}
		table.args = append(table.args, newExpr(opStore, newExpr(opNil), key, p.expression()))
		p.accept(",", ";")
	}
	p.expect("}")
	return table
}
