package policybuild

import (
	"errors"
	"strings"
)

// maxCILDepth is far above the nesting of any expression that checkpolicy writes.
const maxCILDepth = 1000

// node is a CIL word, a list in parentheses, or one of checkpolicy's line marks.
type node struct {
	word string // empty for a list
	list []node
}

func list(items ...node) node { return node{list: items} }

func words(ws ...string) node {
	n := node{list: make([]node, len(ws))}
	for i, w := range ws {
		n.list[i].word = w
	}
	return n
}

// at returns the ith word of a list, or "" if there is none.
func (n node) at(i int) string {
	if i < len(n.list) {
		return n.list[i].word
	}
	return ""
}

func (n node) isMark() bool { return strings.HasPrefix(n.word, ";;*") }

func (n node) String() string { return string(n.appendTo(nil)) }

func (n node) appendTo(b []byte) []byte {
	if n.word != "" {
		return append(b, n.word...)
	}
	b = append(b, '(')
	for i, item := range n.list {
		if i > 0 {
			b = append(b, ' ')
		}
		b = item.appendTo(b)
	}
	return append(b, ')')
}

// rename returns a copy of n with every word passed through f.
func (n node) rename(f func(string) string) node {
	if n.word != "" {
		return node{word: f(n.word)}
	}
	out := node{list: make([]node, len(n.list))}
	for i, item := range n.list {
		out.list[i] = item.rename(f)
	}
	return out
}

// formatCIL writes one statement a line.
func formatCIL(statements []node) (b []byte) {
	for _, n := range statements {
		b = append(n.appendTo(b), '\n')
	}
	return b
}

// parseCIL drops comments, but keeps the line marks between statements: they
// are how secilc names the source of a neverallow.
func parseCIL(text string) ([]node, error) {
	stack := [][]node{nil}
	for text != "" {
		top, n := len(stack)-1, 1
		switch text[0] {
		case ' ', '\t', '\r', '\n':
		case '(':
			if top == maxCILDepth {
				return nil, errors.New("parentheses nested too deeply")
			}
			stack = append(stack, nil)
		case ')':
			if top == 0 {
				return nil, errors.New("unmatched )")
			}
			stack[top-1] = append(stack[top-1], node{list: stack[top]})
			stack = stack[:top]
		case ';':
			line, _, _ := strings.Cut(text, "\n")
			if mark := (node{word: line}); mark.isMark() && top == 0 {
				stack[0] = append(stack[0], mark)
			}
			n = len(line)
		case '"':
			if n = strings.IndexByte(text[1:], '"') + 2; n == 1 {
				return nil, errors.New("unmatched quote")
			}
			stack[top] = append(stack[top], node{word: text[:n]})
		default:
			if n = strings.IndexAny(text, " \t\r\n();\""); n < 0 {
				n = len(text)
			}
			stack[top] = append(stack[top], node{word: text[:n]})
		}
		text = text[n:]
	}
	if len(stack) > 1 {
		return nil, errors.New("unmatched (")
	}
	return stack[0], nil
}
