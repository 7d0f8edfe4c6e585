// Package fnmatch matches shell wildcards as C's fnmatch does. path.Match
// differs: it has no [!a], refuses a lone [, and never lets * cross a slash.
package fnmatch

import "strings"

// Match reports whether name matches pattern. Wildcards match slashes too.
func Match(pattern, name string) bool { return match(pattern, name, false) }

// MatchPath is Match with FNM_PATHNAME: only a slash matches a slash.
func MatchPath(pattern, name string) bool { return match(pattern, name, true) }

// match only ever goes back to the latest star, so its time is at worst the
// product of the two lengths.
func match(pattern, name string, path bool) bool {
	var (
		starred           bool
		afterStar, resume string
	)
	for pattern != "" || name != "" {
		if pattern != "" && pattern[0] == '*' {
			pattern = pattern[1:]
			starred, afterStar, resume = true, pattern, name
			continue
		}
		if pattern != "" && name != "" {
			if rest, ok := matchByte(pattern, name[0], path); ok {
				pattern, name = rest, name[1:]
				continue
			}
		}
		if !starred || resume == "" || path && resume[0] == '/' {
			return false
		}
		resume = resume[1:]
		pattern, name = afterStar, resume
	}
	return true
}

func matchByte(pattern string, b byte, path bool) (rest string, ok bool) {
	wild := !path || b != '/'
	switch pattern[0] {
	case '?':
		return pattern[1:], wild
	case '[':
		if rest, in, closed := bracket(pattern[1:], b); closed {
			return rest, in && wild
		}
	case '\\':
		if len(pattern) == 1 {
			return "", false
		}
		pattern = pattern[1:]
	}
	return pattern[1:], pattern[0] == b
}

// bracket reads what follows a [, and reports whether b is in the set.
func bracket(s string, b byte) (rest string, in, closed bool) {
	negated := s != "" && (s[0] == '!' || s[0] == '^')
	if negated {
		s = s[1:]
	}
	next := func() byte {
		if s[0] == '\\' && len(s) > 1 {
			s = s[1:]
		}
		c := s[0]
		s = s[1:]
		return c
	}
	for first := true; s != ""; first = false {
		if s[0] == ']' && !first {
			return s[1:], in != negated, true
		}
		if after, ok := strings.CutPrefix(s, "[:"); ok {
			if name, after, ok := strings.Cut(after, ":]"); ok {
				s, in = after, in || inClass(name, b)
				continue
			}
		}
		lo := next()
		hi := lo
		if len(s) > 1 && s[0] == '-' && s[1] != ']' {
			s = s[1:]
			hi = next()
		}
		in = in || lo <= b && b <= hi
	}
	return "", false, false
}

func inClass(name string, b byte) bool {
	ranges := ClassRanges(name)
	for i := 0; i < len(ranges); i += 2 {
		if ranges[i] <= b && b <= ranges[i+1] {
			return true
		}
	}
	return false
}

// ClassRanges returns a POSIX class such as "digit" as pairs of first and last
// byte, in the C locale. It returns "" for an unknown name.
func ClassRanges(name string) string {
	for _, class := range classes {
		if class.name == name {
			return class.ranges
		}
	}
	return ""
}

var classes = [...]struct{ name, ranges string }{
	{"alnum", "09AZaz"}, {"alpha", "AZaz"}, {"blank", "\t\t  "}, {"cntrl", "\x00\x1f\x7f\x7f"},
	{"digit", "09"}, {"graph", "!~"}, {"lower", "az"}, {"print", " ~"},
	{"punct", "!/:@[`{~"}, {"space", "\t\r  "}, {"upper", "AZ"}, {"xdigit", "09AFaf"},
}
