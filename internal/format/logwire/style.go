package logwire

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// A Style is a way to show entries. The zero value is Android's threadtime.
type Style struct {
	// UserName, if set, names a uid, or returns "".
	UserName func(uid uint32) string
	// Boot is when the system started, which "monotonic" counts from.
	Boot time.Time

	layout    string
	modifiers []string
}

var (
	layouts   = []string{"brief", "long", "process", "raw", "tag", "thread", "threadtime", "time"}
	modifiers = []string{"color", "colour", "descriptive", "epoch", "monotonic", "nsec", "printable", "uid", "usec", "UTC", "year", "zone"}
)

// Set takes the words of logcat's -v.
func (s *Style) Set(words string) error {
	for word := range strings.FieldsFuncSeq(words, func(c rune) bool { return strings.ContainsRune(",:; \t", c) }) {
		switch {
		case slices.Contains(layouts, word):
			s.layout = word
		case slices.Contains(modifiers, word):
			s.modifiers = append(s.modifiers, word)
		default:
			return fmt.Errorf("no format %q: want one of %s, and any of %s", word, strings.Join(layouts, " "), strings.Join(modifiers, " "))
		}
	}
	return nil
}

func (s *Style) has(modifier string) bool { return slices.Contains(s.modifiers, modifier) }

func (s *Style) time(nanoseconds int64) string {
	digits := len("000")
	if s.has("nsec") {
		digits = 9
	} else if s.has("usec") {
		digits = 6
	}
	count := func(width int, n int64) string {
		return fmt.Sprintf("%*d.%.*s", width, n/second, digits, fmt.Sprintf("%09d", n%second))
	}
	t, layout := time.Unix(0, nanoseconds), "01-02 15:04:05."+strings.Repeat("0", digits)
	switch {
	case s.has("monotonic"):
		return count(6, int64(max(t.Sub(s.Boot), 0)))
	case s.has("epoch"):
		return count(19, nanoseconds)
	case s.has("year"):
		layout = "2006-" + layout
	}
	if s.has("UTC") {
		t = t.UTC()
	}
	if s.has("zone") || s.has("UTC") {
		layout += " -0700"
	}
	return t.Format(layout)
}

func (s *Style) user(uid uint32) string {
	const width = 5
	if !s.has("uid") {
		return ""
	}
	name := ""
	if s.UserName != nil {
		name = s.UserName(uid)
	}
	if name == "" || len(name) > width {
		name = strconv.FormatUint(uint64(uid), 10)
	}
	return fmt.Sprintf("%*s:", width, name)
}

// frame returns what comes before and after each line of a message.
func (s *Style) frame(e *Entry) (before, after string) {
	tag, level, user := AppendEscaped(nil, e.Tag), e.Priority.Letter(), s.user(e.UID)
	switch cmp.Or(s.layout, "threadtime") {
	case "threadtime":
		before = fmt.Sprintf("%s %s%5d %5d %c %-8s: ", s.time(e.Time), strings.Replace(user, ":", " ", 1), e.PID, e.TID, level, tag)
	case "brief":
		before = fmt.Sprintf("%c/%-8s(%s%5d): ", level, tag, user, e.PID)
	case "time":
		before = fmt.Sprintf("%s %c/%-8s(%s%5d): ", s.time(e.Time), level, tag, user, e.PID)
	case "tag":
		before = fmt.Sprintf("%c/%-8s: ", level, tag)
	case "thread":
		before = fmt.Sprintf("%c(%s%5d:%5d) ", level, user, e.PID, e.TID)
	case "process":
		before, after = fmt.Sprintf("%c(%s%5d) ", level, user, e.PID), fmt.Sprintf("  (%s)", tag)
	case "long":
		before, after = fmt.Sprintf("[ %s %s%5d:%5d %c/%-8s ]\n", s.time(e.Time), user, e.PID, e.TID, level, tag), "\n"
	}
	if s.has("color") || s.has("colour") {
		colour := cmp.Or(map[Priority]int{Debug: 75, Info: 40, Warn: 166, Error: 196, Fatal: 196}[e.Priority], 231)
		before, after = fmt.Sprintf("\x1b[38;5;%dm%s", colour, before), "\x1b[0m"+after
	}
	return before, after + "\n"
}

// Append adds an entry of text. Each of its lines gets the entry's heading, so
// that none can pass for another's.
func (s *Style) Append(b []byte, e *Entry) []byte {
	before, after := s.frame(e)
	between := after + before
	if s.layout == "long" {
		between = "\n"
	}
	for line := range bytes.SplitSeq(bytes.TrimSuffix(e.Message, []byte{'\n'}), []byte{'\n'}) {
		b, before = AppendEscaped(append(b, before...), line), between
	}
	return append(b, after...)
}

// AppendEscaped adds text, with Go's escapes for whatever could steer a terminal
// or reorder a line. Tabs stay, since stack traces are indented with them.
func AppendEscaped(b, text []byte) []byte {
	for len(text) > 0 {
		r, n := utf8.DecodeRune(text)
		steers := unicode.IsControl(r) && r != '\t' || r == utf8.RuneError && n == 1 ||
			'\u2028' <= r && r <= '\u202e' || '\u2066' <= r && r <= '\u2069'
		if steers {
			quoted := strconv.QuoteToASCII(string(text[:n]))
			b = append(b, quoted[1:len(quoted)-1]...)
		} else {
			b = append(b, text[:n]...)
		}
		text = text[n:]
	}
	return b
}
