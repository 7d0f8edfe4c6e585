package binpolicy

const (
	condBool = iota + 1
	condNot
	condOr
	condAnd
	condXor
	condEqual
	condNotEqual
)

// condition is the expression, in postfix order, of an "if" over booleans.
type condition struct{ steps []condStep }

type condStep struct{ op, boolean int }

// Setting is a value for a boolean.
type Setting struct {
	Name  string
	Value bool
}

// active reports whether r holds with the booleans as they are at load, but
// for those in flipped.
func (p *Policy) active(r rule, flipped bitmap) bool {
	if r.cond == nil {
		return true
	}
	var stack []bool
	for _, s := range r.cond.steps {
		top := len(stack) - 1
		switch s.op {
		case condBool:
			stack = append(stack, p.bools[s.boolean].value != flipped.has(s.boolean))
			continue
		case condNot:
			stack[top] = !stack[top]
			continue
		case condOr:
			stack[top-1] = stack[top-1] || stack[top]
		case condAnd:
			stack[top-1] = stack[top-1] && stack[top]
		case condEqual:
			stack[top-1] = stack[top-1] == stack[top]
		case condXor, condNotEqual:
			stack[top-1] = stack[top-1] != stack[top]
		}
		stack = stack[:top]
	}
	return stack[0] == r.branch
}

// settingsFor finds the fewest changes to booleans that make r hold, and also
// returns every boolean that r depends on, with its value at load.
func (p *Policy) settingsFor(r rule) (changes, involved []Setting) {
	var used bitmap
	for _, s := range r.cond.steps {
		if s.op == condBool {
			used.set(s.boolean)
		}
	}
	var ids []int
	for id := range used.all() {
		ids = append(ids, id)
		involved = append(involved, Setting{p.bools[id].name, p.bools[id].value})
	}
	const maxTried = 10
	for choice := 1; choice < 1<<min(len(ids), maxTried); choice++ {
		var flipped bitmap
		var try []Setting
		for i := range (bitmap{uint64(choice)}).all() {
			flipped.set(ids[i])
			try = append(try, Setting{involved[i].Name, !involved[i].Value})
		}
		if (changes == nil || len(try) < len(changes)) && p.active(r, flipped) {
			changes = try
		}
	}
	return changes, involved
}
