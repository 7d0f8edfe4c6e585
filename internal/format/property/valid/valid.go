// Package valid holds Android's rules for property names, values and types.
// The service, the client and the host checker all judge by them.
package valid

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	// MaxValue is the longest value, in bytes, of a property that can change.
	MaxValue = 91
	// MaxLong is the longest name, and the longest value of an ro.* property.
	MaxLong = 0xffff
)

// ReadOnly reports whether the property can be set only once.
func ReadOnly(name string) bool { return strings.HasPrefix(name, "ro.") }

// Name says why name cannot name a property, or returns nil.
func Name(name string) error {
	switch {
	case name == "":
		return errors.New("the name is empty")
	case len(name) > MaxLong:
		return fmt.Errorf("the name is %d bytes long; the limit is %d", len(name), MaxLong)
	case name[0] == '.' || name[len(name)-1] == '.':
		return errors.New("a name must not start or end with a dot")
	}
	for i := 0; i < len(name); i++ {
		switch c := name[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9':
		case c == '_', c == '-', c == '@', c == ':':
		case c == '.':
			if name[i-1] == '.' {
				return errors.New("a name must not hold two dots in a row")
			}
		default:
			r, _ := utf8.DecodeRuneInString(name[i:])
			return fmt.Errorf("a name must not hold %+q; use letters, digits and . _ - @ :", r) //nolint:staticcheck // The colon is one of the characters.
		}
	}
	return nil
}

// Value says why the property name cannot hold value, whatever its type, or returns nil.
func Value(name, value string) error {
	switch {
	case len(value) > MaxValue && !ReadOnly(name):
		return fmt.Errorf("the value is %d bytes long; only ro.* properties may exceed %d", len(value), MaxValue)
	case len(value) > MaxLong:
		return fmt.Errorf("the value is %d bytes long; the limit is %d", len(value), MaxLong)
	case !utf8.ValidString(value):
		return errors.New("the value is not UTF-8")
	case strings.IndexByte(value, 0) >= 0:
		return errors.New("the value holds a NUL byte")
	}
	return nil
}

// TypeName says why words, the end of a property_contexts line, name no type, or returns nil.
func TypeName(words []string) error {
	if len(words) == 0 {
		return errors.New("the type is missing")
	}
	switch words[0] {
	case "enum":
		if len(words) == 1 {
			return errors.New("an enum needs at least one value")
		}
	case "string", "bool", "int", "uint", "double", "size":
		if len(words) > 1 {
			return fmt.Errorf("unexpected %q after the type %s", words[1], words[0])
		}
	default:
		return fmt.Errorf("unknown type %q; use string, bool, int, uint, double, size or enum", words[0])
	}
	return nil
}

// Typed says why value is not of the type typ ("int", "enum a b"), or returns
// nil. The empty value clears a property, so it suits every type.
func Typed(typ, value string) error {
	if value == "" || typ == "string" {
		return nil
	}
	kind, choices, _ := strings.Cut(typ, " ")
	var ok bool
	var want string
	switch kind {
	case "bool":
		ok, want = value == "true" || value == "false" || value == "1" || value == "0", "true, false, 1 or 0"
	case "int":
		digits, base := integer(value)
		_, err := strconv.ParseInt(digits, base, 64)
		ok, want = err == nil && (base == 10 || unsigned(digits)), "a 64-bit whole number"
	case "uint":
		digits, base := integer(value)
		if base == 10 {
			digits = strings.TrimPrefix(digits, "+")
		}
		_, err := strconv.ParseUint(digits, base, 64)
		ok, want = err == nil, "a 64-bit whole number that is not negative"
	case "double":
		ok, want = isDouble(value), "a number"
	case "size":
		unit := strings.TrimLeft(value, "0123456789")
		ok, want = unit != value && (unit == "k" || unit == "m" || unit == "g"), "digits followed by k, m or g"
	case "enum":
		ok, want = slices.Contains(strings.Split(choices, " "), value), "one of: "+choices
	default:
		return fmt.Errorf("the property has the unknown type %q", typ)
	}
	if !ok {
		return fmt.Errorf("the property's type is %s, so the value must be %s", kind, want)
	}
	return nil
}

// cSpace is what C's number parsers, and so Android's, skip before a number.
const cSpace = " \t\n\v\f\r"

// integer returns the digits of a number and their base. A leading zero does not mean octal.
func integer(s string) (string, int) {
	s = strings.TrimLeft(s, cSpace)
	if len(s) > 2 && s[0] == '0' && s[1]|0x20 == 'x' {
		return s[2:], 16
	}
	return s, 10
}

func unsigned(digits string) bool { return digits[0] != '-' && digits[0] != '+' }

func isDouble(s string) bool {
	s = strings.ToLower(strings.TrimLeft(s, cSpace))
	if strings.Contains(s, "_") || strings.Contains(s, "inf") {
		return false
	}
	// C takes a hexadecimal number without an exponent; Go does not.
	if strings.Contains(s, "0x") && !strings.Contains(s, "p") {
		s += "p0"
	}
	_, err := strconv.ParseFloat(s, 64)
	return err == nil
}

// Quote renders untrusted text for a message: quoted, on one line, and cut short if long.
func Quote(s string) string {
	const limit = 128
	if len(s) > limit {
		return strconv.Quote(s[:limit]) + "..."
	}
	return strconv.Quote(s)
}

// Fit makes text a value that any property can hold. If it is too long, "..." stands for its end.
func Fit(text string) string {
	if len(text) > MaxValue {
		text = text[:MaxValue-3] + "..."
	}
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", ""), "")
}

// IsHostName reports whether name is dotted words of letters, digits, "-" and
// "_". Such a name means nothing to a shell, or to the reader of resolv.conf.
func IsHostName(name string) bool {
	for word := range strings.SplitSeq(name, ".") {
		if word == "" || word[0] == '-' || len(word) > 63 ||
			strings.Trim(word, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_") != "" {
			return false
		}
	}
	return len(name) <= 253
}
