package lua

import (
	"strings"

	"github.com/yuin/gopher-lua/ast"
)

func (w *walker) expressions(list ...ast.Expr) []*expr {
	walked := make([]*expr, len(list))
	for i, e := range list {
		walked[i] = w.expression(e)
	}
	return walked
}

func (w *walker) expression(e ast.Expr) *expr {
	defer w.ascend()
	if !w.descend() {
		return newExpr(opUnknown)
	}
	switch e := e.(type) {
	case *ast.NilExpr, *ast.TrueExpr, *ast.FalseExpr:
		return newExpr(opNil)
	case *ast.StringExpr:
		return literal(restoreGoto(e.Value))
	case *ast.NumberExpr:
		return number(e.Value)
	case *ast.IdentExpr:
		return w.reference(e.Value)
	case *ast.Comma3Expr:
		if w.varargs == discard { // at the top level, which is given none
			return newExpr(opNil)
		}
		return &expr{op: opVarargs, variable: w.varargs}
	case *ast.AttrGetExpr:
		return newExpr(opIndex, w.expressions(e.Object, e.Key)...)
	case *ast.FuncCallExpr:
		return w.call(e)
	case *ast.FunctionExpr:
		return w.function(e)
	case *ast.TableExpr:
		table := newExpr(opTable)
		for _, field := range e.Fields {
			table.args = append(table.args, newExpr(opStore, newExpr(opNil), w.expression(field.Key), w.expression(field.Value)))
		}
		return table
	case *ast.StringConcatOpExpr:
		return newExpr(opConcat, w.expressions(e.Lhs, e.Rhs)...)
	case *ast.LogicalOpExpr:
		logical := newExpr(opOr, w.expression(e.Lhs), nil)
		if e.Operator == "and" {
			logical.op = opAnd
		}
		w.conditional(func() { logical.args[1] = w.expression(e.Rhs) })
		return logical
	case *ast.RelationalOpExpr:
		return newExpr(opUnknown, w.expressions(e.Lhs, e.Rhs)...)
	case *ast.ArithmeticOpExpr:
		return newExpr(opUnknown, w.expressions(e.Lhs, e.Rhs)...)
	case *ast.UnaryMinusOpExpr:
		return newExpr(opUnknown, w.expression(e.Expr))
	case *ast.UnaryNotOpExpr:
		return newExpr(opUnknown, w.expression(e.Expr))
	case *ast.UnaryLenOpExpr:
		return newExpr(opUnknown, w.expression(e.Expr))
	}
	return newExpr(opUnknown) // left out, as a field's key or a loop's step may be
}

// number follows only the numbers that Lua turns into a string just as they are written.
func number(text string) *expr {
	if strings.Trim(text, "0123456789") != "" || len(text) > 9 || len(text) > 1 && text[0] == '0' {
		return newExpr(opUnknown)
	}
	return literal(text)
}

func (w *walker) call(e *ast.FuncCallExpr) *expr {
	var head []*expr // the function, and for a method its receiver
	if e.Receiver == nil {
		head = w.expressions(e.Func)
	} else {
		receiver := w.expression(e.Receiver)
		head = []*expr{newExpr(opIndex, receiver, literal(restoreGoto(e.Method))), receiver}
	}
	args := expand(w.expressions(e.Args...), maxVarargs)
	return &expr{op: opCall, args: append(head, args...), certain: w.certain && !w.returned}
}

// function walks a function, whose own parameters follow the implicit ones.
func (w *walker) function(e *ast.FunctionExpr, implicit ...string) *expr {
	outer := w.frame
	inner := &body{result: w.newVariable()}
	w.frame = frame{body: inner, certain: true}
	w.scoped(func() {
		for _, name := range append(implicit, e.ParList.Names...) {
			inner.params = append(inner.params, w.declare(name))
		}
		if e.ParList.HasVargs {
			w.varargs = w.lastVariable + 1
			for range maxVarargs {
				inner.params = append(inner.params, w.newVariable())
			}
		}
		w.block(e.Stmts)
	})
	w.frame = outer
	return &expr{op: opFunction, body: inner}
}
