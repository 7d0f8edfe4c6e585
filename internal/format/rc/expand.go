package rc

import (
	"cmp"
	"fmt"
	"strings"
)

// UnsetError is a reference to a property that is empty and has no default.
type UnsetError struct{ Name, In string }

func (e UnsetError) Error() string {
	return fmt.Sprintf("property '%s' doesn't exist while expanding '%s'", e.Name, e.In)
}

// Expand replaces ${name} and ${name:-default} by properties, and $$ by $.
// A bare $name, the form of older releases, reaches to the end of the word.
func Expand(word string, property func(name string) string) (string, error) {
	if !strings.Contains(word, "$") {
		return word, nil
	}
	var out strings.Builder
	for rest := word; rest != ""; {
		var text, name, fallback string
		text, rest, _ = strings.Cut(rest, "$")
		out.WriteString(text)
		switch {
		case rest == "":
			continue
		case rest[0] == '$':
			out.WriteByte('$')
			rest = rest[1:]
			continue
		case rest[0] == '{':
			var closed bool
			if name, rest, closed = strings.Cut(rest[1:], "}"); !closed {
				return "", fmt.Errorf("'${' is never closed in '%s'", word)
			}
			name, fallback, _ = strings.Cut(name, ":-")
		default:
			name, rest = rest, ""
		}
		if name == "" {
			return "", fmt.Errorf("empty property name in '%s'", word)
		}
		value := cmp.Or(property(name), fallback)
		if value == "" {
			return "", UnsetError{name, word}
		}
		out.WriteString(value)
	}
	return out.String(), nil
}

// ExpandArgs expands every word but the first, leaving args as it is.
func ExpandArgs(args []string, property func(name string) string) ([]string, error) {
	out := append([]string(nil), args...)
	for i := 1; i < len(out); i++ {
		var err error
		if out[i], err = Expand(out[i], property); err != nil {
			return nil, err
		}
	}
	return out, nil
}
