package lua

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
