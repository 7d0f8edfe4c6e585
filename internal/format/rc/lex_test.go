package rc

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// lex gives each statement as LINE:WORD|WORD, with "!" after a faulty one and "?" after a doubtful one.
func lex(text string) string {
	var out []string
	for l := (lexer{text: text}); ; {
		words, line, err := l.next()
		if len(words) == 0 {
			return strings.Join(out, " ")
		}
		out = append(out, fmt.Sprint(line, ":", strings.Join(words, "|"), map[bool]string{true: "!"}[err != nil], map[bool]string{true: "?"}[l.doubt != ""]))
	}
}

func TestWords(t *testing.T) {
	for text, want := range map[string]string{
		"":                              "",
		"a  b\tc\n\n \t\n  d":           "1:a|b|c 4:d",
		"# x\na #b c\nd#e f\n":          "2:a 3:d#e|f",
		"# not folded \\\na\n":          "2:a",
		`a "b  c" "" "#" d"e f"g"h"`:    "1:a|b  c||#|de fgh",
		`'a b'`:                         "1:'a|b'",
		`"a\n\\" b`:                     `1:a\n\\|b`,
		`a\nb\tc\rd \\ \" e\ f \# \q`:   "1:a\nb\tc\rd|\\|\"|e f|#|q",
		"a \\\n \t b\nc\n":              "1:a|b 3:c",
		"a\\\n   b\n":                   "1:ab",
		"a \\  \n b\n":                  "1:a| ? 2:b",
		"\\\n a\nb":                     "1:a 3:b",
		"a \\\n\nb\n":                   "1:a|? 3:b",
		"a \\\n # b \\\n c\nd\n":        "1:a|#|b|c? 4:d",
		"a \"b\nc\" d\ne\n":             "1:a|b\nc|d 3:e",
		"a \"b c\nd\n":                  "1:a|! 2:d",
		"é 中文 \\à \"\u00a0“x”\"":        "1:é|中文|à|\u00a0“x”",
		"a\u00a0b\nc “d”\ne # \u00a0\n": "1:a\u00a0b! 2:c|“d”! 3:e",
	} {
		equal(t, fmt.Sprintf("%q", text), lex(text), want)
	}
}

// However a word is spelt, with quotes, escapes or folds, it is read back whole,
// and the next statement has the right line.
func TestAnySpellingIsReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		words := rapid.SliceOfN(rapid.StringOf(rapid.SampledFrom([]rune("an$#'\" \t\n\\é中"))), 1, 5).Draw(t, "words")
		var text strings.Builder
		for _, word := range words {
			text.WriteString(rapid.SampledFrom([]string{"", "\t ", "\\\n  "}).Draw(t, "gap") + `""`)
			for _, r := range word {
				switch quote := rapid.Bool().Draw(t, "quote"); {
				case r != '"' && (quote || r == ' ' || r == '\t'):
					text.WriteString(`"` + string(r) + `"`)
				case r == '\n':
					text.WriteString(`\n`)
				case r == '"' || r == '\\':
					text.WriteString(`\` + string(r))
				default:
					text.WriteString(rapid.SampledFrom([]string{"", "\\\n\t "}).Draw(t, "fold") + string(r))
				}
			}
			text.WriteString(" ")
		}
		text.WriteString("\n")
		want := fmt.Sprintf("1:%s %d:next", strings.Join(words, "|"), strings.Count(text.String(), "\n")+1)
		if got := strings.ReplaceAll(lex(text.String()+"next\n"), "?", ""); got != want {
			t.Fatalf("%q gives %q, want %q", text.String(), got, want)
		}
	})
}

func TestExpand(t *testing.T) {
	for word, want := range map[string]string{
		"plain":                      "plain",
		"a.${ro.hardware}.${keys}.b": "a.udoo.114,115.b",
		"${ro.hardware:-x}":          "udoo",
		"${unset:-a:-b}":             "a:-b",
		"$${keys} $$ 5$":             "${keys} $ 5",
		"init.$ro.hardware":          "init.udoo",
		"${dollar}":                  "${keys}",
		"${unset}":                   "error: property 'unset' doesn't exist while expanding '${unset}'",
		"${unset:-}":                 "error: property 'unset' doesn't exist while expanding '${unset:-}'",
		"${keys":                     "error: '${' is never closed in '${keys'",
		"${:-x}":                     "error: empty property name in '${:-x}'",
	} {
		got, err := Expand(word, property)
		if err != nil {
			got = "error: " + err.Error()
		}
		equal(t, word, got, want)
	}
	args := []string{"${keys}", "${keys}"}
	got, _ := ExpandArgs(args, property)
	equal(t, "expanded, then original", append(got, args...), []string{"${keys}", "114,115", "${keys}", "${keys}"})
}

func TestDoubledDollarsAreText(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringOf(rapid.SampledFrom([]rune("${}:-keys"))).Draw(t, "text")
		if got, err := Expand(strings.ReplaceAll(text, "$", "$$"), property); got != text || err != nil {
			t.Fatalf("got %q, %v", got, err)
		}
	})
}
