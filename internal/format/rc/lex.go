package rc

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/seinit/seinit/pkg/source"
)

// lexer splits decoded text into statements: lines of words, with quotes,
// escapes, folded lines and comments resolved.
type lexer struct {
	text string
	at   int
	line int // of text[at], counted from 0
	// doubt is set if the last statement is read as Android reads it, but hardly as its author meant it.
	doubt string
	words []string // room for a statement
}

// next returns the next statement and the line on which it starts. A faulty
// statement comes with an error and the words that could be read. At the end
// of the text there are neither words nor an error. The next call overwrites the words.
func (l *lexer) next() (words []string, line int, err error) {
	found := l.words[:0]
	l.doubt = ""
	for l.at < len(l.text) {
		switch l.text[l.at] {
		case ' ', '\t', '\r':
			l.at++
		case '#':
			l.skipLine()
		case '\n':
			l.at++
			l.line++
			if len(found) > 0 {
				return found, line, err
			}
		default:
			if len(found) == 0 {
				line = l.line + 1
			}
			word, fault := l.word()
			found = append(found, word)
			l.words = found
			if err == nil {
				err = fault
			}
		}
	}
	return found, line, err
}

func (l *lexer) skipLine() {
	if n := strings.IndexByte(l.text[l.at:], '\n'); n >= 0 {
		l.at += n
	} else {
		l.at = len(l.text)
	}
}

// fold passes over a backslash at the end of a line and the next line's indent.
// It is part of a word, so the word goes on with whatever comes next.
func (l *lexer) fold(wordStart bool) bool {
	rest, ok := strings.CutPrefix(l.text[l.at:], "\\")
	if !ok {
		return false
	}
	if rest, ok = strings.CutPrefix(rest, "\n"); !ok {
		if strings.HasPrefix(strings.TrimLeft(rest, " \t"), "\n") {
			l.doubt = "a blank after the backslash is passed on as text, and the statement ends here: remove the blank to continue the line"
		}
		return false
	}
	rest = strings.TrimLeft(rest, " \t")
	switch l.at, l.line = len(l.text)-len(rest), l.line+1; {
	case strings.HasPrefix(rest, "#"):
		l.doubt = "a line that follows a backslash is no comment: its words, with the #, are passed on"
	case wordStart && (rest == "" || rest[0] == '\n'):
		l.doubt = "a backslash before an empty line adds an empty word: remove the backslash"
	}
	return true
}

func (l *lexer) word() (string, error) {
	start := l.at
	for ; l.at < len(l.text); l.at++ {
		switch c := l.text[l.at]; {
		case c == ' ' || c == '\t' || c == '\r' || c == '\n':
			return l.text[start:l.at], nil
		case c == '"' || c == '\\' || c >= utf8.RuneSelf:
			l.at = start
			return l.escapedWord()
		}
	}
	return l.text[start:], nil
}

func (l *lexer) escapedWord() (word string, err error) {
	var b strings.Builder
	for l.at < len(l.text) {
		rest := l.text[l.at:]
		switch {
		case strings.IndexByte(" \t\r\n", rest[0]) >= 0:
			return b.String(), err
		case l.fold(b.Len() == 0):
		case rest[0] == '"':
			quoted, _, closed := strings.Cut(rest[1:], `"`)
			if !closed {
				l.skipLine()
				return b.String(), errors.New("a quote is never closed")
			}
			b.WriteString(quoted)
			l.at += len(quoted) + 2
			l.line += strings.Count(quoted, "\n")
		case rest[0] == '\\' && len(rest) > 1 && rest[1] >= utf8.RuneSelf:
			l.at++
		case rest[0] == '\\' && len(rest) > 1:
			c := rest[1]
			if i := strings.IndexByte("nrt", c); i >= 0 {
				c = "\n\r\t"[i]
			}
			b.WriteByte(c)
			l.at += 2
		default:
			_, size := utf8.DecodeRuneInString(rest)
			if stray := source.Stray(rest[:size]); stray != nil && err == nil {
				err = fmt.Errorf("%w, or put it inside straight quotes", stray)
			}
			b.WriteString(rest[:size])
			l.at += size
		}
	}
	return b.String(), err
}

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
