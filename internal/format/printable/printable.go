// Package printable keeps a user's text from steering the terminal that shows it.
package printable

import (
	"strconv"
	"strings"
	"unicode"
)

// Quote returns text as it is or, if a part of it would not show as itself, in quotes with escapes.
func Quote(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
		return strconv.Quote(text)
	}
	return text
}
