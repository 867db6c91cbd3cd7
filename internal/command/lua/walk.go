package lua

import (
	"github.com/yuin/gopher-lua/ast"
)

// walker turns a syntax tree into the steps of its bodies, and its names into variables.
type walker struct {
	depth   int
	tooDeep bool

	scope        map[string][]variable // by name, innermost last
	declared     []string              // the names in scope, in order
	lastVariable variable

	frame
}

// frame is the state of the function being walked.
type frame struct {
	body     *body
	varargs  variable
	certain  bool // what is being walked is under no condition
	returned bool // a return statement has been passed
}

// descend counts one more level of nesting, and reports whether the walk may go on.
func (w *walker) descend() bool {
	w.depth++
	w.tooDeep = w.tooDeep || w.depth > maxDepth
	return !w.tooDeep
}

func (w *walker) ascend() { w.depth-- }

func (w *walker) newVariable() variable {
	w.lastVariable++
	return w.lastVariable
}

func (w *walker) declare(name string) variable {
	v := w.newVariable()
	w.scope[name] = append(w.scope[name], v)
	w.declared = append(w.declared, name)
	return v
}

func (w *walker) reference(name string) *expr {
	if shadows := w.scope[name]; len(shadows) > 0 {
		return &expr{op: opLocal, variable: shadows[len(shadows)-1]}
	}
	return &expr{op: opGlobal, text: name}
}

// scoped forgets the names that walk declares.
func (w *walker) scoped(walk func()) {
	outer := len(w.declared)
	walk()
	for _, name := range w.declared[outer:] {
		w.scope[name] = w.scope[name][:len(w.scope[name])-1]
	}
	w.declared = w.declared[:outer]
}

// conditional walks code that may not run.
func (w *walker) conditional(walk func()) {
	outer := w.certain
	w.certain = false
	w.scoped(walk)
	w.certain = outer
}

func (w *walker) emit(target variable, value *expr) {
	w.body.steps = append(w.body.steps, step{target, value})
}

func (w *walker) block(statements []ast.Stmt) {
	defer w.ascend()
	if !w.descend() {
		return
	}
	for _, s := range statements {
		w.statement(s)
	}
}

func (w *walker) statement(s ast.Stmt) {
	switch s := s.(type) {
	case *ast.FuncCallStmt:
		w.emit(discard, w.expression(s.Expr))
	case *ast.AssignStmt:
		targets := w.expressions(s.Lhs...)
		w.assign(targets, w.expressions(s.Rhs...))
	case *ast.LocalAssignStmt:
		values := w.expressions(s.Exprs...) // before the new names hide any
		var targets []*expr
		for _, name := range s.Names {
			targets = append(targets, &expr{op: opLocal, variable: w.declare(name)})
		}
		w.assign(targets, values)
	case *ast.FuncDefStmt:
		w.functionStatement(s)
	case *ast.ReturnStmt:
		w.returnStatement(w.expressions(s.Exprs...))
	case *ast.DoBlockStmt:
		w.scoped(func() { w.block(s.Stmts) })
	case *ast.IfStmt:
		w.ifStatement(s)
	case *ast.WhileStmt:
		w.emit(discard, w.expression(s.Condition))
		w.conditional(func() { w.block(s.Stmts) })
	case *ast.RepeatStmt:
		w.conditional(func() {
			w.block(s.Stmts)
			w.emit(discard, w.expression(s.Condition))
		})
	case *ast.NumberForStmt:
		w.forStatement([]string{s.Name}, w.expressions(s.Init, s.Limit, s.Step), s.Stmts)
	case *ast.GenericForStmt:
		w.forStatement(s.Names, w.expressions(s.Exprs...), s.Stmts)
	}
}

// ifStatement loops over each elseif, which the tree nests, so that a long chain costs no depth.
func (w *walker) ifStatement(s *ast.IfStmt) {
	w.emit(discard, w.expression(s.Condition))
	w.conditional(func() {
		w.scoped(func() { w.block(s.Then) })
		for len(s.Else) == 1 {
			next, ok := s.Else[0].(*ast.IfStmt)
			if !ok {
				break
			}
			s = next
			w.emit(discard, w.expression(s.Condition))
			w.scoped(func() { w.block(s.Then) })
		}
		w.block(s.Else)
	})
}

func (w *walker) forStatement(names []string, list []*expr, statements []ast.Stmt) {
	w.emit(discard, newExpr(opUnknown, list...))
	w.conditional(func() {
		w.emit(w.declare(names[0]), newExpr(opUnknown))
		for _, name := range names[1:] {
			w.emit(w.declare(name), newExpr(opElement, list[0]))
		}
		w.block(statements)
	})
}

func (w *walker) functionStatement(s *ast.FuncDefStmt) {
	if s.Name.Receiver == nil {
		target := w.expression(s.Name.Func)
		w.assign([]*expr{target}, []*expr{w.function(s.Func)})
		return
	}
	method := newExpr(opIndex, w.expression(s.Name.Receiver), literal(restoreGoto(s.Name.Method)))
	w.assign([]*expr{method}, []*expr{w.function(s.Func, "self")})
}

func (w *walker) returnStatement(values []*expr) {
	w.returned = true
	if len(values) == 0 {
		return
	}
	w.emit(w.body.result, values[0])
	w.body.several = w.body.several || len(values) > 1 || values[0].op == opCall || values[0].op == opVarargs
	for _, value := range values[1:] {
		w.emit(discard, storeAnywhere(value))
	}
}

// storeAnywhere puts a value where any read of a table may find it.
func storeAnywhere(value *expr) *expr {
	return newExpr(opStore, newExpr(opNil), newExpr(opUnknown), value)
}

func (w *walker) assign(targets, values []*expr) {
	for i, value := range expand(values, len(targets)-len(values)+1) {
		switch {
		case i >= len(targets):
			w.emit(discard, value)
		case targets[i].op == opIndex:
			w.emit(discard, newExpr(opStore, targets[i].args[0], targets[i].args[1], value))
		case targets[i].op != opLocal:
			w.emit(discard, storeAnywhere(value))
		case value.op == opConcat && value.args[0].variable == targets[i].variable:
			// s = s .. x would otherwise give s ever longer values.
			w.emit(discard, value)
			w.emit(targets[i].variable, newExpr(opExtend, targets[i]))
		default:
			w.emit(targets[i].variable, value)
		}
	}
}
