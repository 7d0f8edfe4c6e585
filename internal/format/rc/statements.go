package rc

import (
	"iter"
	"slices"
)

// Statement is one line of words, with quotes, escapes, folds and comments resolved.
type Statement struct {
	Line  int
	Words []string // at least one
	Err   error    // if set, Words are those that could be read
}

// Statements splits decoded text as the init language does. ueventd.rc shares that much of it.
func Statements(text string) iter.Seq[Statement] {
	return func(yield func(Statement) bool) {
		for lex := (lexer{text: text}); ; {
			words, line, err := lex.next()
			if len(words) == 0 || !yield(Statement{line, slices.Clone(words), err}) {
				return
			}
		}
	}
}
