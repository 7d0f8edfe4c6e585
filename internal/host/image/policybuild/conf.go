package policybuild

import (
	"iter"
	"strconv"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

// conf is m4's output, whose #line marks lead back to the sources.
type conf struct {
	text string
	src  *sources
}

// confLine is a line of m4's output that is not a mark.
type confLine struct {
	pos  source.Pos
	text string
	in   *file
}

// code returns the line without its comment.
func (l confLine) code() string {
	code, _, _ := strings.Cut(l.text, "#")
	return strings.TrimSpace(code)
}

func (c conf) lines() iter.Seq[confLine] {
	return func(yield func(confLine) bool) {
		l := confLine{in: &file{}}
		for text := range strings.Lines(c.text) {
			l.text = strings.TrimSuffix(text, "\n")
			if mark, ok := strings.CutPrefix(l.text, "#line "); ok {
				digits, name, named := strings.Cut(mark, " ")
				if n, err := strconv.Atoi(digits); err == nil {
					l.pos.Line = n
					if f := c.src.staged[strings.Trim(name, `"`)]; named && f != nil {
						l.pos.File, l.in = f.name, f
					}
					continue
				}
			}
			if !yield(l) {
				return
			}
			l.pos.Line++
		}
	}
}

func joinLines(lines []confLine) string {
	var text strings.Builder
	for _, l := range lines {
		text.WriteString(l.text)
		text.WriteByte('\n')
	}
	return text.String()
}

// statement is a rule as the user wrote it, macros expanded. Braces, colons and
// operators are words of their own.
type statement struct {
	pos     source.Pos
	part    part
	builtin bool
	words   []string
}

// statements yields the rules that messages point at.
func (c conf) statements() iter.Seq[statement] {
	spaced := strings.NewReplacer("{", " { ", "}", " } ", ":", " : ", ";", " ; ", ",", " , ", "~", " ~ ")
	return func(yield func(statement) bool) {
		var st statement
		for l := range c.lines() {
			for word := range strings.FieldsSeq(spaced.Replace(l.code())) {
				switch word {
				case "allow", "allowxperm", "permissive", "type", "attribute", "bool", "type_transition":
					st = statement{pos: l.pos, part: l.in.part, builtin: l.in.from.builtin, words: []string{word}}
				case ";":
					if st.words != nil && !yield(st) {
						return
					}
					st = statement{}
				default:
					if st.words != nil {
						st.words = append(st.words, word)
					}
				}
			}
		}
	}
}

// arguments returns what follows the keyword.
func (st statement) arguments() string { return strings.Join(st.words[1:], " ") }
